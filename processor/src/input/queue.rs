//! One partition's records that wait for a transaction. They stay here until it commits.

use super::raw_record::RawRecord;

pub(crate) struct InputQueue {
    pub records: Vec<RawRecord>,
    /// The offset that must come next.
    expected: i64,
    fetch: FetchState,
}

#[derive(PartialEq)]
enum FetchState {
    MustSeek,
    JustSought,
    Flowing,
    /// The topic itself has a gap. No more is taken, and the partition is restored once the queue has committed.
    Interrupted,
}

impl InputQueue {
    pub(crate) fn starting_at(offset: i64) -> Self {
        Self { records: Vec::new(), expected: offset, fetch: FetchState::MustSeek }
    }

    /// A seek fails for a moment after an assignment, so it is tried until `seek` says that it has worked.
    pub(crate) fn seek_if_needed(&mut self, seek: impl FnOnce(i64) -> bool) {
        if self.fetch == FetchState::MustSeek && seek(self.expected) {
            self.fetch = FetchState::JustSought;
        }
    }

    /// Takes only the next record in line. A later record may mean that the consumer dropped some, so the consumer is
    /// sent back. A jump straight after a seek, or a jump backwards, has its cause in the topic itself.
    pub(crate) fn offer(&mut self, record: RawRecord) {
        match self.fetch {
            FetchState::MustSeek | FetchState::Interrupted => {}
            _ if record.offset == self.expected => {
                self.records.push(record);
                self.expected += 1;
                self.fetch = FetchState::Flowing;
            }
            FetchState::Flowing if record.offset > self.expected => self.fetch = FetchState::MustSeek,
            FetchState::Flowing | FetchState::JustSought => self.fetch = FetchState::Interrupted,
        }
    }

    /// Drops a record for which there is no room. It will be fetched again.
    pub(crate) fn decline(&mut self) {
        if self.fetch != FetchState::Interrupted {
            self.fetch = FetchState::MustSeek;
        }
    }

    pub(crate) fn needs_restore(&self) -> bool {
        self.fetch == FetchState::Interrupted && self.records.is_empty()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.records.iter().map(RawRecord::size).sum()
    }

    pub(crate) fn committed(&mut self, next_offset: i64) {
        let done = self.records.partition_point(|record| record.offset < next_offset);
        self.records.drain(..done);
    }
}
