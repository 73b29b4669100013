//! A child process that cannot outlive this one.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// Killed when dropped, and when this process dies in any way, `kill -9` included.
pub struct Tethered {
    child: Child,
    /// A shell that kills the child when its standard input, a pipe from this process, closes.
    watchdog: Child,
}

impl Tethered {
    /// The child gets its own process group, so that Ctrl-C lets this process stop it in good order.
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        let child = command.stdin(Stdio::null()).process_group(0).spawn()?;
        let watchdog = Command::new("/bin/sh")
            .args(["-c", r#"read -r _; kill -9 "$0""#, &child.id().to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        Ok(Self { child, watchdog })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Does nothing once the child has exited, since its id may then belong to another process.
    pub fn signal(&mut self, signal: Signal) {
        if self.exit_status().is_none() {
            _ = kill_process(Pid::from_child(&self.child), signal);
        }
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        let status = self.child.try_wait().ok()??;
        _ = self.watchdog.kill();
        Some(status)
    }

    /// `None` if the child still runs after `timeout`.
    pub fn wait(&mut self, timeout: Duration) -> Option<ExitStatus> {
        let deadline = Instant::now() + timeout;
        while self.exit_status().is_none() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(20));
        }
        self.exit_status()
    }
}

impl Drop for Tethered {
    fn drop(&mut self) {
        for process in [&mut self.watchdog, &mut self.child] {
            _ = process.kill();
            _ = process.wait();
        }
    }
}
