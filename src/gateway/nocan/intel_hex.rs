//! Firmware as Intel HEX.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use ihex::{ReaderError, Record};

use super::image::{Builder, Image, ImageError};

const RECORD_BYTES: u32 = 16;
/// Enough for a whole flash at one byte to a record, in UTF-16.
const MAX_FILE_BYTES: u64 = 16 << 20;

impl Image {
    /// Reads Intel HEX, which must be whole and lie in the application's flash.
    pub fn from_intel_hex(text: &str) -> Result<Self, ImageError> {
        let text = text.replace("\r\n", "\n");
        // Editors add byte-order marks, and DOS tools end a file with Control-Z.
        let is_blank =
            |character: char| character.is_whitespace() || matches!(character, '\u{FEFF}' | '\x1A');
        let lines = text.split(['\n', '\r']).map(|line| line.trim_matches(is_blank)).zip(1..);
        let (mut builder, mut base, mut ended, mut last_line) = (Builder::default(), 0_u32, false, None);
        for (record, line) in lines.filter(|(record, _)| !record.is_empty()) {
            let fail = |problem: String| ImageError::Hex { line, problem };
            if ended {
                return Err(fail(
                    "there is more after the end-of-file record; were two files joined?".into(),
                ));
            }
            match Record::from_record_string(record).map_err(|error| fail(describe(error)))? {
                Record::Data { offset, value } => {
                    builder.add(base + u32::from(offset), &value).map_err(|error| fail(error.to_string()))?;
                }
                Record::ExtendedSegmentAddress(segment) => base = u32::from(segment) << 4,
                Record::ExtendedLinearAddress(upper) => base = u32::from(upper) << 16,
                Record::StartSegmentAddress { .. } | Record::StartLinearAddress(_) => {}
                Record::EndOfFile => ended = true,
            }
            last_line = Some(line);
        }
        if let Some(line) = last_line.filter(|_| !ended) {
            let problem = "no end-of-file record follows; the file is cut short".to_owned();
            return Err(ImageError::Hex { line, problem });
        }
        builder.finish()
    }

    /// Writes Intel HEX.
    pub fn to_intel_hex(&self) -> String {
        let (mut records, mut upper) = (Vec::new(), 0);
        for block in self.blocks() {
            let (mut address, mut rest) = (block.address, &block.data[..]);
            while !rest.is_empty() {
                if address >> 16 != upper {
                    upper = address >> 16;
                    records.push(Record::ExtendedLinearAddress(upper as u16));
                }
                // Aligned records never cross into the next 64 KiB.
                let value;
                (value, rest) =
                    rest.split_at(rest.len().min((RECORD_BYTES - address % RECORD_BYTES) as usize));
                records.push(Record::Data { offset: address as u16, value: value.to_vec() });
                address += value.len() as u32;
            }
        }
        records.push(Record::EndOfFile);
        ihex::create_object_file_representation(&records)
            .expect("the records are short, and one ends the file")
    }

    /// Reads an Intel HEX file. The error names it.
    pub(crate) fn read(path: &Path) -> Result<Self, String> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes))
            .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        // This follows a byte-order mark. What is not text then fails as a record, with the right advice.
        let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
        Self::from_intel_hex(&text).map_err(|error| format!("{}: {error}", path.display()))
    }
}

fn describe(error: ReaderError) -> String {
    match error {
        ReaderError::MissingStartCode => {
            "an Intel HEX record begins with a colon; `objcopy -O ihex` converts other formats".to_owned()
        }
        ReaderError::ChecksumMismatch(..) => "the checksum is wrong; the file is damaged".to_owned(),
        error => format!("bad record ({error}); the file is damaged"),
    }
}

/// Whatever is read can be written, and read again.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    if let Ok(image) = Image::from_intel_hex(&String::from_utf8_lossy(input)) {
        assert_eq!(Image::from_intel_hex(&image.to_intel_hex()), Ok(image));
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    const PLAIN: &str = ":02200000ABCD66\n:00000001FF\n";

    #[test]
    fn files_are_read_as_tools_and_editors_save_them() {
        for text in [
            PLAIN,
            "\u{FEFF}:02200000abcd66\r\n\r\n  :00000001FF \r\n\x1A",
            ":02200000ABCD66\r:00000001FF",
            ":020000020200FA\n:02000000ABCD86\n:0400000500002000D7\n:00000001FF\n",
        ] {
            assert_eq!(Image::from_intel_hex(text), Image::new(0x2000, &[0xAB, 0xCD]), "{text:?}");
        }
        assert_eq!(Image::new(0x2000, &[0xAB, 0xCD]).unwrap().to_intel_hex(), PLAIN);
    }

    #[test]
    fn a_bad_file_is_refused_with_its_line() {
        for (text, phrase) in [
            (":02200000ABCD66\n", "line 1: no end-of-file record"),
            ("\r\n:02200000ABCD67\r\n", "line 2: the checksum is wrong"),
            (":02200000ABCé", "line 1: bad record"),
            ("S00600004844521B", "line 1: an Intel HEX record begins with a colon"),
            (":02000000ABCD86\n:00000001FF", "line 1: the image has data at 0x0000, inside the bootloader"),
            (":02000004FFFFFC\n:02FFFF00ABCD88\n", "line 2: the image's data at 0xffffffff runs past"),
            (&PLAIN.repeat(2), "line 3: there is more after"),
            (":00000001FF", "no data"),
            ("", "no data"),
        ] {
            let error = Image::from_intel_hex(text).unwrap_err().to_string();
            assert!(error.contains(phrase), "{error}");
        }
    }

    proptest! {
        #[test]
        fn an_image_survives_the_file(address in 0xFFC0..0x1_0010_u32, data in vec(any::<u8>(), 1..99), at: usize, byte: u8) {
            let image = Image::new(address, &data).unwrap();
            let text = image.to_intel_hex();
            prop_assert_eq!(Image::from_intel_hex(&text), Ok(image));
            let mut damaged = text.into_bytes();
            let at = at % damaged.len();
            damaged[at] = byte;
            fuzz(&damaged);
        }
    }
}
