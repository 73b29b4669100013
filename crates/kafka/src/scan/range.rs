//! A run of offsets, as messages and `hookfold skip` write it.

use std::fmt;
use std::ops::Range;

use hookfold_entities::Topic;

/// A run of offsets in one partition, written `raw 3:120-125`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct OffsetRange {
    pub topic: Topic,
    pub partition: i32,
    pub offsets: Range<i64>,
}

impl OffsetRange {
    pub fn covers(&self, other: &Self) -> bool {
        (self.topic, self.partition) == (other.topic, other.partition)
            && self.offsets.start <= other.offsets.start
            && other.offsets.end <= self.offsets.end
    }

    /// Reads `PARTITION:FIRST-LAST`, or `PARTITION:OFFSET` for a single offset.
    pub fn parse(topic: Topic, text: &str) -> Option<Self> {
        let (partition, offsets) = text.split_once(':')?;
        let (first, last) = offsets.split_once('-').unwrap_or((offsets, offsets));
        let offsets = first.parse().ok()?..last.parse::<i64>().ok()?.checked_add(1)?;
        let partition = partition.parse().ok().filter(|partition| *partition >= 0)?;
        (!offsets.is_empty()).then_some(Self { topic, partition, offsets })
    }
}

impl fmt::Display for OffsetRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Range { start, end } = self.offsets;
        write!(f, "{} {}:{start}-{}", self.topic.suffix(), self.partition, end - 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_reads_as_it_is_written_and_nonsense_is_refused() {
        let read = |text| OffsetRange::parse(Topic::Raw, text).map(|range| range.to_string());
        assert_eq!(read("3:120-125").as_deref(), Some("raw 3:120-125"));
        assert_eq!(read("0:7").as_deref(), Some("raw 0:7-7"));
        for text in ["", "3", "3:", "3:9-8", "-1:4", "3:-4", "3:1-2-3", "3:0-9223372036854775807", "a:1"] {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
