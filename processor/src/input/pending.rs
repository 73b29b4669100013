//! One partition's records that wait for a transaction. They stay until it commits.

use super::group::Group;
use super::raw_record::RawRecord;

pub(crate) struct Pending {
    pub records: Vec<RawRecord>,
    /// The offset that must come next.
    expected: i64,
    reading: Reading,
}

#[derive(PartialEq)]
enum Reading {
    MustSeek,
    JustSought,
    Flowing,
    /// No more is taken. The partition is restored once the records in hand have committed.
    InDoubt,
}

impl Pending {
    pub(crate) fn starting_at(offset: i64) -> Self {
        Self { records: Vec::new(), expected: offset, reading: Reading::MustSeek }
    }

    /// A seek fails for a moment after an assignment, so it is tried until it works.
    pub(crate) fn seek_if_needed(&mut self, group: &Group, partition: i32) {
        if self.reading == Reading::MustSeek && group.read_from(partition, self.expected).is_ok() {
            self.reading = Reading::JustSought;
        }
    }

    /// Takes only the next record in line. A later one may mean that the consumer dropped some, so it is
    /// sent back. A jump straight after a seek, or backwards, has its cause in the topic itself.
    pub(crate) fn offer(&mut self, record: RawRecord) {
        match self.reading {
            Reading::MustSeek | Reading::InDoubt => {}
            _ if record.offset == self.expected => {
                self.records.push(record);
                self.expected += 1;
                self.reading = Reading::Flowing;
            }
            Reading::Flowing if record.offset > self.expected => self.reading = Reading::MustSeek,
            Reading::Flowing | Reading::JustSought => self.reading = Reading::InDoubt,
        }
    }

    /// Drops a record for which there is no room. It will be fetched again.
    pub(crate) fn decline(&mut self) {
        if self.reading != Reading::InDoubt {
            self.reading = Reading::MustSeek;
        }
    }

    pub(crate) fn needs_restore(&self) -> bool {
        self.reading == Reading::InDoubt && self.records.is_empty()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.records.iter().map(RawRecord::size).sum()
    }

    pub(crate) fn committed(&mut self, next_offset: i64) {
        let done = self.records.partition_point(|record| record.offset < next_offset);
        self.records.drain(..done);
    }
}
