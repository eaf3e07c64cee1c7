//! Settings as words, which are those of `ip link`.

use std::fmt;
use std::str::FromStr;

use serde_json::Value;

use super::{BitTiming, InterfaceSettings, Mode, Phase};

/// In the order of `BitTiming`'s array. The data phase has a `d` before each.
const TIMING_WORDS: [&str; 6] = ["tq", "prop-seg", "phase-seg1", "phase-seg2", "sjw", "brp"];

/// Words that are not interface settings. The text says which, and what would do.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseSettingsError(String);

impl FromStr for InterfaceSettings {
    type Err = ParseSettingsError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (mut settings, mut words, mut seen) = (Self::default(), text.split_whitespace(), Vec::new());
        while let Some(word) = words.next() {
            let is_link = matches!(word, "up" | "down");
            let setting = if is_link { "up or down" } else { word };
            if seen.contains(&setting) {
                return Err(ParseSettingsError(format!("{setting} is given twice")));
            }
            seen.push(setting);
            if is_link {
                settings.up = Some(word == "up");
            } else {
                settings.set(word, words.next().unwrap_or_default()).map_err(ParseSettingsError)?;
            }
        }
        if seen.is_empty() {
            return Err(ParseSettingsError("no setting was given; add one, as in `bitrate 500k`".to_owned()));
        }
        settings.check().map_err(|reason| ParseSettingsError(reason.to_owned()))?;
        Ok(settings)
    }
}

impl InterfaceSettings {
    fn set(&mut self, word: &str, value: &str) -> Result<(), String> {
        let needs = |what: &str| match value {
            "" => format!("{word} needs {what}"),
            _ => format!("{word} needs {what}, not {value:?}"),
        };
        let rate = || parse_rate(value).ok_or_else(|| needs("a rate in bit/s, such as 125000, 500k or 2M"));
        let point =
            || parse_sample_point(value).ok_or_else(|| needs("a part of the bit, such as 0.875 or 87.5%"));
        let number = || value.parse::<u32>().map_err(|_| needs("a whole number"));
        let timing_place = |word: &str| TIMING_WORDS.iter().position(|&name| name == word);
        match word {
            "bitrate" => self.bitrate = Some(rate()?),
            "dbitrate" => self.data_bitrate = Some(rate()?),
            "sample-point" => self.sample_point = Some(point()?),
            "dsample-point" => self.data_sample_point = Some(point()?),
            "restart-ms" => self.restart_ms = Some(number()?),
            "txqueuelen" => self.queue_length = Some(number()?),
            "termination" => {
                self.termination = Some(value.parse().map_err(|_| needs("ohms, such as 120, or 0 for none"))?)
            }
            _ => {
                if let Some(mode) = Mode::ALL.into_iter().find(|mode| mode.name() == word) {
                    let on = matches!(value, "on" | "off").then_some(value == "on");
                    self.modes.set(mode, on.ok_or_else(|| needs("on or off"))?);
                } else if let Some(place) = timing_place(word) {
                    set_part(&mut self.bit_timing, place, number()?);
                } else if let Some(place) = word.strip_prefix('d').and_then(timing_place) {
                    set_part(&mut self.data_bit_timing, place, number()?);
                } else {
                    return Err(unknown(word));
                }
            }
        }
        Ok(())
    }

    /// Each setting that is present, but for the link and the state.
    pub(super) fn words(&self) -> Vec<(String, Value)> {
        let mut words = Vec::new();
        let mut add =
            |word: &str, value: Option<Value>| words.extend(value.map(|value| (word.to_owned(), value)));
        for (prefix, Phase { bitrate, sample_point, timing }) in
            [("", self.nominal_phase()), ("d", self.data_phase())]
        {
            add(&format!("{prefix}bitrate"), bitrate.map(Value::from));
            add(
                &format!("{prefix}sample-point"),
                sample_point.map(|point| (f64::from(point) / 1000.0).into()),
            );
            for (word, part) in TIMING_WORDS.into_iter().zip(<[u32; 6]>::from(timing.unwrap_or_default())) {
                add(&format!("{prefix}{word}"), (part != 0).then(|| part.into()));
            }
        }
        Mode::ALL.into_iter().for_each(|mode| add(mode.name(), self.modes.get(mode).map(Value::from)));
        add("restart-ms", self.restart_ms.map(Value::from));
        add("txqueuelen", self.queue_length.map(Value::from));
        add("termination", self.termination.map(Value::from));
        words
    }
}

/// A value as it is typed.
pub(super) fn spell(value: &Value) -> String {
    match value {
        Value::Bool(on) => if *on { "on" } else { "off" }.to_owned(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

impl fmt::Display for InterfaceSettings {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let link = self.up.map(|up| if up { "up" } else { "down" }.to_owned());
        let others = self.words().into_iter().map(|(word, value)| format!("{word} {}", spell(&value)));
        out.write_str(&link.into_iter().chain(others).collect::<Vec<_>>().join(" "))
    }
}

fn set_part(timing: &mut Option<BitTiming>, place: usize, value: u32) {
    let mut parts = <[u32; 6]>::from(timing.unwrap_or_default());
    parts[place] = value;
    *timing = Some(parts.into());
}

fn unknown(word: &str) -> String {
    format!(
        "{word:?} is no setting; there are up, down, bitrate, sample-point, {}, each of these numbers with a d \
         before it for the data phase, {}, restart-ms, txqueuelen and termination",
        TIMING_WORDS.join(", "),
        Mode::ALL.map(Mode::name).join(", ")
    )
}

/// A decimal number with its point moved right by `places`, if that makes it whole.
fn parse_scaled(text: &str, places: usize) -> Option<u32> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let fraction = fraction.trim_end_matches('0');
    let digits = format!("{whole}{fraction:0<places$}");
    (fraction.len() <= places).then(|| digits.parse().ok()).flatten().filter(|&number| number > 0)
}

fn parse_rate(text: &str) -> Option<u32> {
    match (text.strip_suffix(['k', 'K']), text.strip_suffix(['M', 'm'])) {
        (Some(thousands), _) => parse_scaled(thousands, 3),
        (_, Some(millions)) => parse_scaled(millions, 6),
        _ => parse_scaled(text, 0),
    }
}

fn parse_sample_point(text: &str) -> Option<u16> {
    let thousandths =
        text.strip_suffix('%').map_or_else(|| parse_scaled(text, 3), |percent| parse_scaled(percent, 1));
    thousandths.filter(|&thousandths| thousandths < 1000).map(|thousandths| thousandths as u16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_take_k_and_m() {
        let good = ["125000", "500k", "83.333K", "2M", "0.5M", "1.0"];
        assert_eq!(good.map(parse_rate), [125_000, 500_000, 83_333, 2_000_000, 500_000, 1].map(Some));
        for bad in ["", "k", "0", "-1", "1.5", "0.0001k", "5000M", "500 k", "1e6", "5.-1k", "500kM"] {
            assert_eq!(parse_rate(bad), None, "{bad}");
        }
    }

    #[test]
    fn every_setting_reads_back_as_it_is_shown() {
        let text = "down bitrate 500000 sample-point 0.875 sjw 2 dtq 25 dprop-seg 7 dphase-seg1 7 dphase-seg2 5 \
                    dsjw 2 dbrp 3 loopback off listen-only on triple-sampling off one-shot on berr-reporting off \
                    fd on restart-ms 100 txqueuelen 1000 termination 120";
        assert_eq!(text.parse::<InterfaceSettings>().unwrap().to_string(), text);
        assert_eq!("dsample-point 87.5%".parse::<InterfaceSettings>().unwrap().data_sample_point, Some(875));
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, words) in [
            ("", "no setting was given"),
            ("bitrate", "bitrate needs a rate"),
            ("sample-point 87.5", "such as 0.875 or 87.5%, not \"87.5\""),
            ("fd yes", "fd needs on or off"),
            ("baud 500k", "\"baud\" is no setting"),
            ("up down", "up or down is given twice"),
            ("bitrate 500k tq 125", "not both"),
            ("termination 70000", "needs ohms"),
        ] {
            let error = text.parse::<InterfaceSettings>().unwrap_err().to_string();
            assert!(error.contains(words), "{error}");
        }
    }
}
