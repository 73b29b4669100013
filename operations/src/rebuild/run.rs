//! One run of a rebuild. It goes on from wherever the last one ended, and only reads the live prefix.

use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use hookfold_kafka::{Frames, Probe, Registry, Settings, Topic};
use hookfold_processor::{Processor, processed};

use super::copier::Copier;
use super::folder::Folder;
use super::new_letters::{NewLetters, new_letters};
use super::origin::{Origin, Phase};
use super::seed::{carry_letters, carry_state, ensure_same_keys};
use super::workspace::Workspace;
use crate::cluster::{Cluster, raw_partitions};
use crate::copy::ORIGIN_HEADER;
use crate::dismissals::{Dismissals, Revived};
use crate::erase::Erasure;
use crate::erased::{Erased, each_deleted};
use crate::error::{Error, Result};
use crate::marks::Marks;
use crate::progress::OnProgress;
use crate::writer::Writer;

#[derive(Clone)]
pub struct RebuildPlan {
    pub prefix: String,
    /// `None` is as many as the new topics have already, or else as the live settings say.
    pub partitions: Option<i32>,
    pub basis: Basis,
    /// Where to keep the local store, in place of `processor`'s own. `None` is a temporary folder.
    pub state_dir: Option<PathBuf>,
    pub processor: hookfold_processor::Settings,
}

/// What the new state is made from.
#[derive(Clone, Copy, PartialEq)]
pub enum Basis {
    WholeRaw,
    WhatRawHolds,
    State,
}

pub struct Rebuilt {
    /// The new prefix.
    pub kafka: Settings,
    /// Raw records copied by this run.
    pub copied: u64,
    /// Raw records in the new prefix, all of which are folded.
    pub folded: u64,
    /// Whether its states were carried over, by this run or an earlier one.
    pub is_seeded: bool,
    /// `Err` if the live prefix's dismissals could not be read. Damage is a reason to rebuild, so that stops nothing.
    pub revived: std::result::Result<Vec<Revived>, Error>,
    /// Unless this is empty, past webhooks are missing from the new state.
    pub new_letters: Vec<NewLetters>,
}

/// Run again with the same plan, it resumes or catches up. Setting `stop` interrupts it.
pub fn rebuild(
    live: &Settings,
    registry: Option<&Registry>,
    plan: &RebuildPlan,
    stop: &AtomicBool,
    progress: OnProgress,
) -> Result<Rebuilt> {
    Run::begin(live, registry, plan, stop, progress)?.catch_up(progress)
}

pub(super) struct Run<'a> {
    pub live: Cluster,
    pub to: Settings,
    pub origin: Origin,
    pub copier: Copier,
    copied: u64,
    old_marks: Marks,
    new_marks: Marks,
    /// It becomes the folder when there is something to fold.
    unstarted: Option<(Processor, Frames)>,
    folder: Option<Folder>,
    /// After the folder, so that it is dropped after it.
    pub workspace: Workspace,
    pub stop: &'a AtomicBool,
}

impl<'a> Run<'a> {
    /// Leaves the new prefix ready to have raw copied to it.
    pub(super) fn begin(
        live: &Settings,
        registry: Option<&Registry>,
        plan: &RebuildPlan,
        stop: &'a AtomicBool,
        progress: OnProgress,
    ) -> Result<Self> {
        if plan.prefix == live.prefix {
            return Err(Error::LivePrefix(plan.prefix.clone()));
        }
        let mut to = Settings { prefix: plan.prefix.clone(), ..live.clone() };
        // As many as it has, since partitions added by mistake are one reason to rebuild.
        let kafka = Settings { partitions: raw_partitions(live)?, ..live.clone() };
        let live =
            Cluster { kafka, registry: registry.cloned(), catalogue: plan.processor.catalogue.clone() };
        let existing = Probe::new(&to)?.partitions(Topic::Raw)?;
        to.partitions = plan.partitions.or(existing).unwrap_or(to.partitions);
        let noted = Origin::read(&to)?;
        let mut origin = match noted.clone() {
            Some(origin) => resumed(origin, &live, &to, plan.basis)?,
            None => begun(&live, &to, plan.basis)?,
        };

        Probe::new(&to)?.ensure(&Topic::ALL)?;
        let frames = registry.map_or(Ok(Frames::single_object()), |registry| registry.frames(&to))?;
        let workspace = Workspace::new(plan.state_dir.as_deref())?;
        let state_dir = workspace.dir.clone();
        let processor = Processor::new(hookfold_processor::Settings { state_dir, ..plan.processor.clone() })?;
        workspace.clear_snapshots();
        let mut copier = Copier::new((&live.kafka, &to), &live.catalogue, &origin.unseen, progress)?;
        copier.accepts_loss = plan.basis == Basis::WhatRawHolds;

        let new_marks = Marks::new(&to)?;
        let has_records = |topic| Ok::<_, Error>(new_marks.ends(topic)?.iter().any(|end| *end > 0));
        let is_in_use = match origin.phase {
            Phase::CarryingState => [Topic::Raw, Topic::OrderState, Topic::UserState]
                .into_iter()
                .try_fold(false, |any, topic| has_records(topic).map(|has| any || has))?,
            // Release 0.1.0 left no note of an origin.
            _ => noted.is_none() && !copier.has_copied_before() && has_records(Topic::Raw)?,
        };
        if is_in_use {
            return Err(in_use(&live, &to));
        }
        if noted.is_none() {
            origin.write(&to)?;
        }
        origin.next.resize(live.kafka.partitions as usize, 0);
        let old_marks = Marks::new(&live.kafka)?;
        let (unstarted, folder) = (Some((processor, frames)), None);
        let mut run = Self {
            live,
            to,
            origin,
            copier,
            copied: 0,
            old_marks,
            new_marks,
            unstarted,
            folder,
            workspace,
            stop,
        };
        run.prepare(progress)?;
        Ok(run)
    }

    fn prepare(&mut self, progress: OnProgress) -> Result<()> {
        if self.origin.phase == Phase::CarryingState {
            ensure_same_keys(&self.live)?;
            let taken = self.workspace.snapshot(&self.live.kafka, self.stop, progress)?;
            let seed = carry_state(&taken.snapshot, &self.live.kafka, &self.to, progress)?;
            (self.origin.next, self.origin.seed) = (seed.raw.clone(), Some(seed));
            self.enter(Phase::CarryingLetters)?;
        }
        let registry = self.live.registry.as_ref();
        let read = self.copier.erased.add_from_states(&self.live.kafka, registry, progress);
        // Damage is a reason to rebuild, and a raw that is read from its start has every deletion too.
        if self.origin.phase != Phase::Copying || self.origin.seed.is_some() {
            read?;
        }
        self.copier.erased.add_from_states(&self.to, registry, progress)?;
        match (self.origin.phase, &self.origin.seed) {
            (Phase::CarryingLetters, Some(seed)) => {
                carry_letters(&self.live, seed, &mut self.copier, progress)?
            }
            (Phase::CarryingDeletions, _) => self.carry_deletions(progress)?,
            _ => return Ok(()),
        }
        self.enter(Phase::Copying)
    }

    fn carry_deletions(&self, progress: OnProgress) -> Result<()> {
        let (mut writer, mark) = (Writer::new(&self.to, Topic::Raw)?, self.live.kafka.prefix.as_bytes());
        each_deleted(&self.live.kafka, self.live.registry.as_ref(), progress, |_, user| {
            let deleted_at = user.revised_at;
            Erasure::of(user).send(&mut writer, deleted_at, Some((ORIGIN_HEADER, mark)))?;
            writer.confirm_now_and_then()
        })?;
        writer.confirm().map(drop)
    }

    pub(super) fn enter(&mut self, phase: Phase) -> Result<()> {
        self.origin.phase = phase;
        self.origin.write(&self.to)
    }

    pub(super) fn old_ends(&self) -> Result<Vec<i64>> {
        self.old_marks.ends(Topic::Raw)
    }

    /// Copies and folds all that the old raw has now.
    pub(super) fn catch_up(&mut self, progress: OnProgress) -> Result<Rebuilt> {
        // First, so that the copy holds each of them.
        let dismissals = Dismissals::read(&self.live.kafka, &self.live.catalogue, progress);
        self.catch_up_to(&self.old_ends()?, dismissals, progress)
    }

    /// `ends` must not be before anything that has been copied.
    pub(super) fn catch_up_to(
        &mut self,
        ends: &[i64],
        dismissals: Result<Dismissals>,
        progress: OnProgress,
    ) -> Result<Rebuilt> {
        self.copy_to(ends, progress)?;
        self.note_position()?;
        let (stop, new_ends) = (self.stop, self.origin.unseen.clone());
        self.folder()?.reach(&new_ends, stop, progress)?;

        let mut revived = match dismissals {
            Ok(dismissals) => Ok(dismissals.carry_to(&self.to, progress)?),
            Err(unread) => Err(unread),
        };
        if let (Ok(revived), Some(seed)) = (&mut revived, &self.origin.seed) {
            revived.retain(|letter| seed.raw.get(letter.raw.partition as usize) <= Some(&letter.raw.offset));
        }
        let rebuilt =
            Cluster { kafka: self.to.clone(), registry: None, catalogue: self.live.catalogue.clone() };
        Ok(Rebuilt {
            new_letters: new_letters(&self.live.kafka, &rebuilt, progress)?,
            kafka: rebuilt.kafka,
            copied: self.copied,
            folded: new_ends.iter().sum::<i64>() as u64,
            is_seeded: self.origin.seed.is_some(),
            revived,
        })
    }

    /// Says whether there was anything to copy.
    pub(super) fn copy_to(&mut self, ends: &[i64], progress: OnProgress) -> Result<bool> {
        if self.origin.next.iter().zip(ends).all(|(next, end)| next >= end) {
            return Ok(false);
        }
        self.copied += self.copier.copy(&self.origin.next, ends, self.stop, progress)?;
        self.origin.next.iter_mut().zip(ends).for_each(|(next, end)| *next = *end.max(next));
        Ok(true)
    }

    /// Spares the next run from reading again what this one has copied.
    pub(super) fn note_position(&mut self) -> Result<()> {
        self.origin.unseen = self.new_marks.ends(Topic::Raw)?;
        self.origin.write(&self.to)
    }

    pub(super) fn folder(&mut self) -> Result<&mut Folder> {
        if let Some((processor, frames)) = self.unstarted.take() {
            self.folder = Some(Folder::start(processor, &self.to, frames)?);
        }
        self.folder.as_mut().ok_or(Error::Interrupted)
    }

    /// Goes on folding meanwhile.
    pub(super) fn rest(&mut self, time: Duration) -> Result<()> {
        let stop = self.stop;
        self.folder()?.run_for(time, stop)
    }

    pub(super) fn erased(&self) -> &Erased {
        &self.copier.erased
    }
}

fn begun(live: &Cluster, to: &Settings, basis: Basis) -> Result<Origin> {
    let phase = match (basis, what_raw_lacks(&live.kafka)?) {
        (Basis::State, _) => Phase::CarryingState,
        (_, None) => Phase::Copying,
        (Basis::WhatRawHolds, Some(_)) => Phase::CarryingDeletions,
        (Basis::WholeRaw, Some(lack)) => return Err(Error::RawIncomplete(lack)),
    };
    Ok(Origin {
        prefix: live.kafka.prefix.clone(),
        raw_topic_id: live.raw_topic_id()?,
        began_at: Marks::new(&live.kafka)?.ends(Topic::Raw)?,
        next: vec![0; live.kafka.partitions as usize],
        unseen: vec![0; to.partitions as usize],
        seed: None,
        phase,
    })
}

fn resumed(origin: Origin, live: &Cluster, to: &Settings, basis: Basis) -> Result<Origin> {
    if origin.prefix != live.kafka.prefix || origin.raw_topic_id != live.raw_topic_id()? {
        return Err(in_use(live, to));
    }
    match origin.phase {
        Phase::Abandoned => Err(Error::Abandoned(to.prefix.clone())),
        Phase::CarryingState => Ok(origin),
        _ if basis == Basis::State && origin.seed.is_none() => Err(Error::NotSeeded(to.prefix.clone())),
        _ => Ok(origin),
    }
}

fn in_use(live: &Cluster, to: &Settings) -> Error {
    Error::PrefixInUse { topic: to.topic(Topic::Raw), origin: live.kafka.prefix.clone() }
}

/// Why folding raw would not give the whole state.
fn what_raw_lacks(live: &Settings) -> Result<Option<String>> {
    let (marks, name) = (Marks::new(live)?, live.topic(Topic::Raw));
    let starts = (0..live.partitions).map(|id| Ok(marks.committed(Topic::Raw, id)?.start));
    let lost = starts.sum::<Result<i64>>()?;
    if lost > 0 {
        return Ok(Some(format!("{name} has lost its first {lost} records")));
    }
    // Damage is a reason to rebuild, so either may be unreadable. Both remember a seeding.
    let is_seeded = Origin::read(live).is_ok_and(|origin| origin.is_some_and(|origin| origin.seed.is_some()));
    let with_progress = Probe::new(live)?.partitions(Topic::Changelog)?.unwrap_or(0);
    let has_earlier_raw = (0..with_progress).any(|id| processed(live, id).is_ok_and(|it| it.has_earlier_raw));
    Ok((is_seeded || has_earlier_raw).then(|| format!("some of the state is older than {name}")))
}
