//! Apache Kafka's jars, cached for the user.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::error::{LocalError, last_lines};

pub const DEFAULT_VERSION: &str = "4.4.0";
const OLDEST_JAVA: u32 = 17;

/// The release that `hookfold dev` and the tests run.
pub fn kafka_version() -> String {
    let chosen = std::env::var("HOOKFOLD_KAFKA_VERSION").ok().filter(|version| !version.is_empty());
    chosen.unwrap_or_else(|| DEFAULT_VERSION.to_owned())
}

/// The three numbers of a version such as 3.9.1.
fn parse_version(version: &str) -> Option<[u8; 3]> {
    version.split('.').map(|number| number.parse().ok()).collect::<Option<Vec<_>>>()?.try_into().ok()
}

/// The version of the broker in this folder of jars.
pub(super) fn version_in(jars: &Path) -> Option<[u8; 3]> {
    fs::read_dir(jars).ok()?.flatten().find_map(|jar| {
        parse_version(jar.file_name().to_str()?.strip_prefix("kafka_2.13-")?.strip_suffix(".jar")?)
    })
}

fn cache_dir(version: &str) -> PathBuf {
    let configured = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|dir| dir.is_absolute());
    let base =
        configured.or_else(|| Some(std::env::home_dir()?.join(".cache"))).unwrap_or_else(std::env::temp_dir);
    base.join("hookfold").join(format!("kafka-{version}"))
}

/// What must be installed before Apache Kafka can run here, if anything.
pub fn missing_tool() -> Option<&'static str> {
    missing_tool_for(&kafka_version())
}

fn missing_tool_for(version: &str) -> Option<&'static str> {
    if java_version().is_none_or(|version| version < OLDEST_JAVA) {
        return Some("Java 17 or later on the PATH");
    }
    let has_maven =
        || Command::new("mvn").arg("--version").output().is_ok_and(|output| output.status.success());
    (!cache_dir(version).join("libs").is_dir() && !has_maven())
        .then_some("Maven on the PATH, to fetch its jars once")
}

fn java_version() -> Option<u32> {
    let banner = Command::new("java").arg("-version").output().ok()?.stderr;
    let banner = String::from_utf8_lossy(&banner);
    banner.split_once("version \"")?.1.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

/// The folder of jars. On first use they are fetched, and `progress` hears of each file.
pub fn fetch_jars(progress: impl FnMut(&str)) -> Result<PathBuf, LocalError> {
    fetch_jars_of(&kafka_version(), progress)
}

/// As `fetch_jars`, for a given release.
pub fn fetch_jars_of(version: &str, mut progress: impl FnMut(&str)) -> Result<PathBuf, LocalError> {
    if parse_version(version).is_none() {
        return Err(LocalError::Version(version.to_owned()));
    }
    if let Some(tool) = missing_tool_for(version) {
        return Err(LocalError::MissingTool(tool));
    }
    let dir = cache_dir(version);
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
        .arg(format!("-Dkafka.version={version}"))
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
