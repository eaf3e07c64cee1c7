//! How each metric is named and written.

use crate::sample::Metric;

const TIME: &[(f64, &str)] = &[(1e-9, " ns"), (1e-6, " us"), (1e-3, " ms"), (1.0, " s")];
const SIZE: &[(f64, &str)] = &[(1.0, " B"), (1024.0, " KiB"), (1024.0 * 1024.0, " MiB")];
/// As carriers count them.
const BYTES: &[(f64, &str)] = &[(1.0, " B"), (1e3, " kB"), (1e6, " MB")];
const RATE: &[(f64, &str)] = &[(1.0, ""), (1e3, " k"), (1e6, " M")];
const SHARE: &[(f64, &str)] = &[(0.01, "%")];

impl Metric {
    pub(super) fn heading(self) -> &'static str {
        match self {
            Self::P50 => "p50",
            Self::P99 => "p99",
            Self::P999 => "p99.9",
            Self::Rate => "frames/s",
            Self::CpuPerFrame => "CPU/frame",
            Self::CoreShare => "core",
            Self::Memory => "memory",
            Self::MemoryPerPeer => "per peer",
            Self::Lost => "lost",
            Self::DisturbanceRate => "beside",
            Self::LoadShare => "load",
            Self::Time => "time",
            Self::DiskPerFrame => "disk/frame",
            Self::AddedCore => "added",
            Self::LinkRate => "link/s",
            Self::LinkPerFrame => "link/frame",
            Self::Recovery => "back in",
        }
    }

    /// Three digits and a unit.
    pub(super) fn show(self, value: f64) -> String {
        let units = match self {
            Self::P50 | Self::P99 | Self::P999 | Self::Recovery | Self::Time | Self::CpuPerFrame => TIME,
            Self::Rate | Self::DisturbanceRate => RATE,
            Self::CoreShare | Self::AddedCore | Self::LoadShare => SHARE,
            Self::Memory | Self::MemoryPerPeer => SIZE,
            Self::LinkRate | Self::LinkPerFrame | Self::DiskPerFrame => BYTES,
            Self::Lost => return value.to_string(),
        };
        let (size, unit) = units.iter().rfind(|(size, _)| value >= *size).unwrap_or(&units[0]);
        let scaled = value / size;
        let decimals = usize::from(scaled < 99.95) + usize::from(scaled < 9.995);
        format!("{scaled:.decimals$}{unit}")
    }
}
