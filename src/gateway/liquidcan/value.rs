//! The eight data types, on the bus and in JSON.

use std::fmt;

use serde_json::Value as Json;

/// The type of a field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum DataType {
    /// A 32-bit float.
    F32 = 0,
    /// A signed 32-bit integer.
    I32 = 1,
    /// A signed 16-bit integer.
    I16 = 2,
    /// A signed 8-bit integer.
    I8 = 3,
    /// An unsigned 32-bit integer.
    U32 = 4,
    /// An unsigned 16-bit integer.
    U16 = 5,
    /// An unsigned 8-bit integer.
    U8 = 6,
    /// One byte, which is true unless it is zero.
    Bool = 7,
}

impl DataType {
    pub(super) fn from_code(code: u8) -> Option<Self> {
        use DataType::*;
        [F32, I32, I16, I8, U32, U16, U8, Bool].get(usize::from(code)).copied()
    }

    /// The bytes that a value takes on the bus.
    pub(super) fn size(self) -> usize {
        match self {
            Self::F32 | Self::I32 | Self::U32 => 4,
            Self::I16 | Self::U16 => 2,
            Self::I8 | Self::U8 | Self::Bool => 1,
        }
    }

    /// The value that `bytes` begin with. The rest is padding, or the next value.
    pub(super) fn read(self, bytes: &[u8]) -> Option<Value> {
        Some(match self {
            Self::F32 => Value::F32(f32::from_le_bytes(*bytes.first_chunk()?)),
            Self::I32 => Value::I32(i32::from_le_bytes(*bytes.first_chunk()?)),
            Self::I16 => Value::I16(i16::from_le_bytes(*bytes.first_chunk()?)),
            Self::I8 => Value::I8(i8::from_le_bytes(*bytes.first_chunk()?)),
            Self::U32 => Value::U32(u32::from_le_bytes(*bytes.first_chunk()?)),
            Self::U16 => Value::U16(u16::from_le_bytes(*bytes.first_chunk()?)),
            Self::U8 => Value::U8(*bytes.first()?),
            Self::Bool => Value::Bool(*bytes.first()? != 0),
        })
    }

    /// `json` as this type, if it fits. Nothing is wrapped, cut or guessed.
    pub(super) fn fit(self, json: &Json) -> Option<Value> {
        // Every integer type fits a double exactly, and larger numbers saturate out of their range.
        let whole = || json.as_f64().filter(|number| number.fract() == 0.0).map(|number| number as i64);
        Some(match self {
            Self::F32 => Value::F32(Some(json.as_f64()? as f32).filter(|number| number.is_finite())?),
            Self::I32 => Value::I32(whole()?.try_into().ok()?),
            Self::I16 => Value::I16(whole()?.try_into().ok()?),
            Self::I8 => Value::I8(whole()?.try_into().ok()?),
            Self::U32 => Value::U32(whole()?.try_into().ok()?),
            Self::U16 => Value::U16(whole()?.try_into().ok()?),
            Self::U8 => Value::U8(whole()?.try_into().ok()?),
            Self::Bool => Value::Bool(json.as_bool()?),
        })
    }

    /// What `fit` takes, in words.
    pub(super) fn range(self) -> &'static str {
        match self {
            Self::F32 => "a number from -3.4e38 to 3.4e38",
            Self::I32 => "a whole number from -2147483648 to 2147483647",
            Self::I16 => "a whole number from -32768 to 32767",
            Self::I8 => "a whole number from -128 to 127",
            Self::U32 => "a whole number from 0 to 4294967295",
            Self::U16 => "a whole number from 0 to 65535",
            Self::U8 => "a whole number from 0 to 255",
            Self::Bool => "true or false",
        }
    }
}

impl fmt::Display for DataType {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(["f32", "i32", "i16", "i8", "u32", "u16", "u8", "bool"][*self as usize])
    }
}

/// The value of a field.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// A [`DataType::F32`].
    F32(f32),
    /// A [`DataType::I32`].
    I32(i32),
    /// A [`DataType::I16`].
    I16(i16),
    /// A [`DataType::I8`].
    I8(i8),
    /// A [`DataType::U32`].
    U32(u32),
    /// A [`DataType::U16`].
    U16(u16),
    /// A [`DataType::U8`].
    U8(u8),
    /// A [`DataType::Bool`].
    Bool(bool),
}

impl Value {
    /// The type that it has.
    pub fn data_type(self) -> DataType {
        match self {
            Self::F32(_) => DataType::F32,
            Self::I32(_) => DataType::I32,
            Self::I16(_) => DataType::I16,
            Self::I8(_) => DataType::I8,
            Self::U32(_) => DataType::U32,
            Self::U16(_) => DataType::U16,
            Self::U8(_) => DataType::U8,
            Self::Bool(_) => DataType::Bool,
        }
    }

    /// The value as a double, which holds every type exactly. True is 1.
    pub fn as_f64(self) -> f64 {
        match self {
            Self::F32(number) => number.into(),
            Self::I32(number) => number.into(),
            Self::I16(number) => number.into(),
            Self::I8(number) => number.into(),
            Self::U32(number) => number.into(),
            Self::U16(number) => number.into(),
            Self::U8(number) => number.into(),
            Self::Bool(on) => u8::from(on).into(),
        }
    }

    pub(super) fn to_bytes(self) -> Vec<u8> {
        match self {
            Self::F32(number) => number.to_le_bytes().to_vec(),
            whole => (whole.as_f64() as i64).to_le_bytes()[..whole.data_type().size()].to_vec(),
        }
    }

    /// JSON has no NaN or infinity, so those become null.
    pub(super) fn to_json(self) -> Json {
        match self {
            // By way of its shortest digits: widening would turn 0.1 into 0.10000000149011612.
            Self::F32(number) => number.to_string().parse::<f64>().map_or(Json::Null, Json::from),
            Self::Bool(on) => on.into(),
            whole => (whole.as_f64() as i64).into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    #[test]
    fn every_type_has_its_code_and_little_endian_bytes() {
        for (code, value, bytes) in [
            (0, Value::F32(12.5), "00004841"),
            (1, Value::I32(-70_000), "90eefeff"),
            (2, Value::I16(-2), "feff"),
            (3, Value::I8(-128), "80"),
            (4, Value::U32(0xFFFF_FFFE), "feffffff"),
            (5, Value::U16(1000), "e803"),
            (6, Value::U8(200), "c8"),
            (7, Value::Bool(true), "01"),
        ] {
            assert_eq!(DataType::from_code(code), Some(value.data_type()));
            assert_eq!(hex::encode(value.to_bytes()), bytes);
            assert_eq!(value.data_type().read(&value.to_bytes()), Some(value));
            assert_eq!(value.data_type().read(&value.to_bytes()[1..]), None);
        }
        assert_eq!(DataType::from_code(8), None);
        assert_eq!(DataType::Bool.read(&[0x80]), Some(Value::Bool(true)));
    }

    #[test]
    fn what_does_not_fit_is_refused() {
        for (data_type, json) in [
            (DataType::U8, json!(256)),
            (DataType::U8, json!(-1)),
            (DataType::U8, json!(1.5)),
            (DataType::U8, json!(true)),
            (DataType::I8, json!(128)),
            (DataType::U16, json!("7")),
            (DataType::I32, json!(2_147_483_648_u32)),
            (DataType::U32, json!(1e300)),
            (DataType::F32, json!(1e39)),
            (DataType::F32, json!(null)),
            (DataType::Bool, json!(1)),
        ] {
            assert_eq!(data_type.fit(&json), None, "{data_type} {json}");
        }
        assert_eq!(DataType::U8.fit(&json!(255.0)), Some(Value::U8(255)));
    }

    #[test]
    fn floats_are_written_with_their_own_digits() {
        assert_eq!(Value::F32(0.1).to_json().to_string(), "0.1");
        assert_eq!(Value::F32(f32::NAN).to_json(), Json::Null);
        assert_eq!(Value::F32(f32::INFINITY).to_json(), Json::Null);
    }

    proptest! {
        #[test]
        fn a_value_survives_json_and_the_bus(code in 0..8_u8, bytes: [u8; 4]) {
            let data_type = DataType::from_code(code).unwrap();
            let value = data_type.read(&bytes).unwrap();
            prop_assume!(value.as_f64().is_finite());
            prop_assert_eq!(data_type.fit(&value.to_json()), Some(value));
            prop_assert_eq!(data_type.read(&value.to_bytes()), Some(value));
        }
    }
}
