//! Apache Kafka's jars, cached for the user.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use super::{LocalError, last_lines};

pub const KAFKA_VERSION: &str = "4.4.0";
const OLDEST_JAVA: u32 = 17;

fn cache_dir() -> PathBuf {
    let configured = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|dir| dir.is_absolute());
    let base =
        configured.or_else(|| Some(std::env::home_dir()?.join(".cache"))).unwrap_or_else(std::env::temp_dir);
    base.join("hookfold").join(format!("kafka-{KAFKA_VERSION}"))
}

/// What must be installed before Apache Kafka can run here, if anything.
pub fn missing_tool() -> Option<&'static str> {
    if java_version().is_none_or(|version| version < OLDEST_JAVA) {
        return Some("Java 17 or later on the PATH");
    }
    let has_maven =
        || Command::new("mvn").arg("--version").output().is_ok_and(|output| output.status.success());
    (!cache_dir().join("libs").is_dir() && !has_maven())
        .then_some("Maven on the PATH, to fetch its jars once")
}

fn java_version() -> Option<u32> {
    let banner = Command::new("java").arg("-version").output().ok()?.stderr;
    let banner = String::from_utf8_lossy(&banner);
    banner.split_once("version \"")?.1.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

/// The folder of jars. On first use they are fetched, and `progress` hears of each file.
pub fn fetch_jars(mut progress: impl FnMut(&str)) -> Result<PathBuf, LocalError> {
    if let Some(tool) = missing_tool() {
        return Err(LocalError::MissingTool(tool));
    }
    let dir = cache_dir();
    let (libs, partial) = (dir.join("libs"), dir.join("partial"));
    fs::create_dir_all(&dir)?;
    let lock = File::create(dir.join("lock"))?;
    lock.lock()?;
    if libs.is_dir() {
        return Ok(libs);
    }

    progress("starting Maven");
    // An interrupted fetch may have left half a jar.
    if partial.exists() {
        fs::remove_dir_all(&partial)?;
    }
    fs::write(dir.join("pom.xml"), include_str!("pom.xml"))?;
    let mut maven = Command::new("mvn")
        .args(["--batch-mode", "dependency:copy-dependencies", "-DoutputDirectory=partial"])
        .arg(format!("-Dkafka.version={KAFKA_VERSION}"))
        .current_dir(&dir)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()?;
    let mut output = String::new();
    for line in BufReader::new(maven.stdout.take().expect("stdout is piped")).lines().map_while(Result::ok) {
        if let Some(file) =
            line.split([' ', '/']).find(|word| word.ends_with(".jar") || word.ends_with(".pom"))
        {
            progress(file);
        }
        output.extend([&line, "\n"]);
    }
    if !maven.wait()?.success() {
        return Err(LocalError::Fetch(last_lines(&output)));
    }
    fs::rename(partial, &libs)?;
    Ok(libs)
}
