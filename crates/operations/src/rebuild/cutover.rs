//! Leads an operator from the live prefix to a rebuilt one, and copies and folds all the while.
//!
//! Fulfilment switches before the ingresses do. So while the old prefix decides, the new one gets the same deliveries
//! in the same order. And once deliveries arrive on both, only the new one decides.

use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use hookfold_kafka::{LayoutError, Registry, ScanError, Settings, Topic, WriteError, read_delivery};
use hookfold_providers::Stub;
use hookfold_state::replays::{Origin, Phase};
use hookfold_state::{read_progress_with, scans};
use rdkafka::Offset;

use super::compare::{Compared, StateDifference, compare};
use super::copied_record::is_copy;
use super::copier::Copier;
use super::fulfilment::Readers;
use super::origin::{read_origin, write_origin};
use super::run::{RebuildPlan, Rebuilt, Run};
use crate::cluster::raw_partitions;
use crate::dead_letters::dismissed_index::Dismissals;
use crate::error::{Error, Result};
use crate::offsets;
use crate::progress::{OnProgress, Stage, unless_stopped};

const COPY_INTERVAL: Duration = Duration::from_millis(200);
const LOOK_INTERVAL: Duration = Duration::from_secs(2);
const NOTE_INTERVAL: Duration = Duration::from_secs(30);
/// How long the live processors may go without progress before they are taken to be down.
const PROCESSOR_PATIENCE: Duration = Duration::from_secs(60);
/// How far back in each partition a webhook that came straight to the new prefix is looked for.
const RECENT_RECORDS: i64 = 1000;

pub struct CutOverPlan {
    pub rebuild: RebuildPlan,
    /// The consumer groups that credit orders.
    pub fulfilment: Vec<String>,
    pub accepts_differences: bool,
    /// A prefix is drained once nothing has arrived there for this long.
    pub quiet: Duration,
}

/// What the operator is told, in the order in which it happens.
pub enum News<'a> {
    Built(&'a Rebuilt),
    Differs(StateDifference),
    Compared(Compared),
    /// The operator has accepted that too.
    NotCompared(&'a Error),
    /// This group must read on in the old prefix, which has completions that the new one lacks, or shows as old.
    FulfilmentBehind(&'a str),
    SwitchFulfilment(&'a Settings),
    SwitchServices(&'a Settings),
    /// No webhook may reach this prefix for the quiet time.
    Draining(&'a Settings),
    /// Kafka is in trouble, and the cut-over goes on by itself.
    Retrying(&'a Error),
    /// This prefix has nothing that the other lacks.
    Drained(&'a Settings),
}

type OnNews<'a> = &'a mut dyn FnMut(News);

/// `configured` may name the old prefix or the new. Run again with the same plan, it resumes.
pub fn cut_over(
    configured: &Settings,
    registry: Option<&Registry>,
    plan: &CutOverPlan,
    stop: &AtomicBool,
    (progress, tell): (OnProgress, OnNews),
) -> Result<()> {
    let (old, mut is_relied_on) = (old_prefix(configured, &plan.rebuild.prefix)?, false);
    loop {
        let attempt = check_groups(&old, plan)
            .and_then(|()| Run::begin(&old, registry, &plan.rebuild, stop, progress))
            .and_then(|mut run| {
                prove(&mut run, plan, progress, tell)?;
                is_relied_on = true;
                switch(&mut run, plan, progress, tell)
            });
        match attempt {
            // Fulfilment may be reading the new prefix, so giving up would leave paid orders waiting.
            Err(error) if is_relied_on && is_passing(&error) => tell(News::Retrying(&error)),
            ending => return ending,
        }
        std::thread::sleep(LOOK_INTERVAL);
        unless_stopped(stop)?;
    }
}

/// Calls a cut-over off, and hands back any webhook that an ingress has given the new prefix.
pub fn go_back(
    configured: &Settings,
    plan: &CutOverPlan,
    stop: &AtomicBool,
    (progress, tell): (OnProgress, OnNews),
) -> Result<()> {
    let old = as_it_is(&old_prefix(configured, &plan.rebuild.prefix)?)?;
    let new = as_it_is(&Settings { prefix: plan.rebuild.prefix.clone(), ..old.clone() })?;
    let origin = read_origin(&new)?.filter(|origin| origin.prefix == old.prefix);
    let origin = origin.ok_or_else(|| Error::NoOrigin(new.prefix.clone()))?;
    check_groups(&old, plan)?;
    for readers in Readers::of(&new, &plan.fulfilment)? {
        if readers.has_begun()? {
            return Err(Error::AlreadySwitched(readers.group));
        }
    }
    let mut copier =
        Copier::new((&new, &old), &plan.rebuild.processor.catalogue, &origin.began_at, progress)?;
    copier.is_wanted = |record| !is_copy(record);
    write_origin(&Origin { phase: Phase::Abandoned, ..origin }, &new)?;

    tell(News::Draining(&new));
    let (log, mut next, mut quiet_since) =
        (offsets::connect(&new)?, vec![0; new.partitions as usize], Instant::now());
    loop {
        let (is_quiet, ends) = (quiet_since.elapsed() >= plan.quiet, offsets::ends(&log, Topic::Raw)?);
        if ends != next {
            copier.copy(&next, &ends, stop, progress)?;
            (next, quiet_since) = (ends, Instant::now());
        } else if is_quiet {
            tell(News::Drained(&new));
            return Ok(());
        }
        std::thread::sleep(COPY_INTERVAL);
        unless_stopped(stop)?;
    }
}

fn old_prefix(configured: &Settings, new: &str) -> Result<Settings> {
    if configured.prefix != new {
        return Ok(configured.clone());
    }
    let origin = read_origin(configured)?.ok_or_else(|| Error::NoOrigin(new.to_owned()))?;
    Ok(Settings { prefix: origin.prefix, ..configured.clone() })
}

fn as_it_is(kafka: &Settings) -> Result<Settings> {
    Ok(Settings { partitions: raw_partitions(kafka)?, ..kafka.clone() })
}

/// A mistyped group would never be seen to switch, and would leave the way back open for ever.
fn check_groups(old: &Settings, plan: &CutOverPlan) -> Result<()> {
    let new = Settings { prefix: plan.rebuild.prefix.clone(), ..old.clone() };
    // A group forgets its offsets on a topic that it has left.
    if read_origin(&new)?.is_some_and(|origin| origin.phase == Phase::Offered) {
        return Ok(());
    }
    for mut readers in Readers::of(old, &plan.fulfilment)? {
        if !readers.has_begun()? && !readers.has_read_to(&readers.ends()?)? {
            return Err(Error::UnknownGroup { group: readers.group, topic: old.topic(Topic::OrderState) });
        }
    }
    Ok(())
}

/// Builds the new prefix up to one snapshot of the old, and compares the two there.
fn prove(run: &mut Run, plan: &CutOverPlan, progress: OnProgress, tell: OnNews) -> Result<()> {
    if run.origin.phase >= Phase::Compared {
        return Ok(());
    }
    let dismissals = Dismissals::read(&run.live.kafka, &run.live.catalogue, progress);
    let taken = await_processors(run, progress)
        .and_then(|()| run.workspace.snapshot(&run.live.kafka, run.stop, progress));
    unless_stopped(run.stop)?;
    let old = match taken {
        Ok(old) => Some(old),
        Err(error) if plan.accepts_differences => {
            tell(News::NotCompared(&error));
            None
        }
        Err(error) => return Err(Error::NotAccepted(format!("the states cannot be compared: {error}"))),
    };
    let ends = old.as_ref().map_or_else(|| run.old_ends(), |old| Ok(old.snapshot.next_offsets()))?;
    let rebuilt = run.catch_up_to(&ends, dismissals, progress)?;
    tell(News::Built(&rebuilt));

    if let Some(old) = old {
        let new = run.workspace.snapshot(&run.to, run.stop, progress)?;
        let sides = (&old.snapshot, &new.snapshot);
        let compared = compare(sides, run.erased(), progress, &mut |found| tell(News::Differs(found)))?;
        tell(News::Compared(compared));
        let letters: u64 = rebuilt.new_letters.iter().map(|letters| letters.count).sum();
        if compared.differences + letters > 0 && !plan.accepts_differences {
            let states = compared.differences;
            return Err(Error::NotAccepted(format!(
                "{states} states differ, and {letters} dead letters are new"
            )));
        }
    }
    run.enter(Phase::Compared)
}

/// Until they have passed all that an earlier run can have copied.
fn await_processors(run: &Run, progress: OnProgress) -> Result<()> {
    let (old, ends) = (&run.live.kafka, run.old_ends()?);
    let mut scan = scans::for_short_reads(old)?;
    let (mut least, mut moved_at) = (u64::MAX, Instant::now());
    loop {
        let behind =
            |(id, end): (i32, &i64)| Ok((end - read_progress_with(&mut scan, id)?.next_offset).max(0) as u64);
        let remaining = (0..).zip(&ends).map(behind).sum::<Result<u64>>()?;
        if remaining == 0 {
            return Ok(());
        } else if remaining < least {
            (least, moved_at) = (remaining, Instant::now());
        } else if moved_at.elapsed() > PROCESSOR_PATIENCE {
            return Err(Error::NoProcessor(old.prefix.clone()));
        }
        progress(Stage::AwaitingProcessors.with_remaining(remaining, ends.iter().sum::<i64>() as u64));
        std::thread::sleep(COPY_INTERVAL);
        unless_stopped(run.stop)?;
    }
}

fn switch(run: &mut Run, plan: &CutOverPlan, progress: OnProgress, tell: OnNews) -> Result<()> {
    let (old, new) = (run.live.kafka.clone(), run.to.clone());
    let mut follower = Follower { run, progress, quiet_since: Instant::now(), noted_at: Instant::now() };
    if follower.run.origin.phase < Phase::Offered {
        for mut readers in Readers::of(&old, &plan.fulfilment)? {
            let ends = match &follower.run.origin.seed {
                Some(seed) => seed.order_state.clone(),
                None if plan.accepts_differences => readers.ends()?,
                None => continue,
            };
            if !readers.has_read_to(&ends)? {
                tell(News::FulfilmentBehind(&readers.group));
                follower.until(|_| readers.has_read_to(&ends))?;
            }
        }
        follower.run.enter(Phase::Offered)?;
    }

    let groups = Readers::of(&new, &plan.fulfilment)?;
    let has_switched = || groups.iter().try_fold(true, |all, readers| Ok(all && readers.has_begun()?));
    if !has_switched()? {
        tell(News::SwitchFulfilment(&new));
        follower.until(|_| has_switched())?;
    }
    tell(News::SwitchServices(&new));
    follower.until(|follower| Ok(follower.run.folder()?.is_relieved()? && has_own_webhook(&new)?))?;

    tell(News::Draining(&old));
    loop {
        follower.quiet_since = Instant::now();
        follower.until(|follower| Ok(follower.quiet_since.elapsed() >= plan.quiet))?;
        let ends = follower.run.origin.next.clone();
        let rebuilt = follower.run.catch_up(follower.progress)?;
        if follower.run.old_ends()? == ends {
            tell(News::Built(&rebuilt));
            tell(News::Drained(&old));
            return Ok(());
        }
    }
}

/// Keeps the new prefix up with the old while the operator acts.
struct Follower<'a, 'b> {
    run: &'a mut Run<'b>,
    progress: OnProgress<'a>,
    /// When the old prefix last got a record.
    quiet_since: Instant,
    noted_at: Instant,
}

impl Follower<'_, '_> {
    fn until(&mut self, mut is_done: impl FnMut(&mut Self) -> Result<bool>) -> Result<()> {
        let mut looked_at: Option<Instant> = None;
        loop {
            if self.run.copy_to(&self.run.old_ends()?, &mut |_| {})? {
                self.quiet_since = Instant::now();
                if self.noted_at.elapsed() > NOTE_INTERVAL {
                    self.run.note_position()?;
                    self.noted_at = Instant::now();
                }
            }
            if looked_at.is_none_or(|at| at.elapsed() > LOOK_INTERVAL) {
                if is_done(self)? {
                    return Ok(());
                }
                looked_at = Some(Instant::now());
            }
            self.run.rest(COPY_INTERVAL)?;
        }
    }
}

/// Whether an ingress has lately written to this prefix.
fn has_own_webhook(new: &Settings) -> Result<bool> {
    let mut scan =
        scans::open(new, Topic::Raw, (0..new.partitions).map(|id| (id, Offset::OffsetTail(RECENT_RECORDS))))?;
    while let Some(record) = scan.next_record()? {
        if !is_copy(&record)
            && read_delivery(&record).is_ok_and(|it| it.replay_of.is_none() && !Stub::is_in(&it))
        {
            return Ok(true);
        }
    }
    Ok(false)
}

fn is_passing(error: &Error) -> bool {
    matches!(
        error,
        Error::Scan(ScanError::Kafka(..) | ScanError::Stalled(_))
            | Error::Layout(LayoutError::Unreachable(_))
            | Error::Unreadable { .. }
            | Error::Group(..)
            | Error::Write(WriteError::Refused(..) | WriteError::TimedOut(..))
    )
}
