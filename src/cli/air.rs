//! `meshgate air`

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufRead, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::{Value, json};
use tokio::sync::mpsc;

use super::table::Table;
use super::{Error, Global, Result, options, output};
use crate::config;
use crate::sim::Scenario;
use crate::sim::air::{Air, Happening};
use crate::sim::scenario::Action;

/// Longer than any event, whose two names have at most 64 bytes each.
const LONGEST_COMMAND: u64 = 1024;

#[derive(clap::Args)]
#[command(after_help = "\
Events are read from standard input, one a line, and each is answered:
  cut A B, restore A B        Take a link away, and give it back
  rate A B 70% [50%]          Set the share that arrives, there [and back]
  loss A B 30% [50%]          The same, as the share that is lost
  unplug A, plug A, reboot A  Act on a node's modem
  hang A, resume A            Silence it with its port open

The smallest scenario is the line: nodes = [\"a\", \"b\"]")]
pub struct Args {
    /// A TOML file that names the nodes and says who hears whom
    scenario: PathBuf,
    /// Where each modem's port appears, under its node's name
    #[arg(long, default_value = "air")]
    dir: PathBuf,
    /// Write each transmission to this file, as a line of JSON
    #[arg(long, value_name = "FILE")]
    log: Option<PathBuf>,
    /// Stop after this long [default: run until interrupted]
    #[arg(long = "for", value_name = "DURATION", value_parser = options::duration)]
    duration: Option<Duration>,
}

pub async fn run(args: Args, global: &Global) -> Result {
    let scenario = load(&args.scenario, None)?;
    if scenario.nodes.iter().all(|node| node.modem.is_none()) {
        return Err(Error::usage("no node of this scenario has a radio; try `meshgate sim`"));
    }
    let stop = super::stop_signal()?;
    let log = args.log.as_deref().map(|path| Log::create(path, &args.scenario)).transpose()?;
    let mut air = Air::open(scenario, &std::path::absolute(&args.dir)?)?;
    let console = Console { json: global.json };
    let outcome = tokio::select! {
        outcome = serve(&mut air, console, log) => outcome,
        () = stop => Ok(()),
        () = tokio::time::sleep(args.duration.unwrap_or(Duration::MAX)) => Ok(()),
    };
    air.close().await;
    outcome
}

/// Reads a scenario and prints its warnings.
pub fn load(path: &Path, seed: Option<u64>) -> Result<Scenario> {
    let (scenario, warnings) = config::load_scenario(path, seed).map_err(Error::usage)?;
    warnings.iter().for_each(|warning| output::note(format_args!("warning: {warning}")));
    Ok(scenario)
}

async fn serve(air: &mut Air, console: Console, mut log: Option<Log>) -> Result {
    console.announce(air)?;
    let mut commands = commands();
    loop {
        tokio::select! {
            happening = air.next() => match (happening?, &mut log) {
                (Happening::Transmitted(sent), Some(log)) => log.write(&sent.to_json(air.scenario()))?,
                (Happening::Transmitted(_), None) => {}
                (Happening::Due(action), _) => {
                    if air.apply(action).await? {
                        let event = action.describe(air.scenario());
                        console.say(format_args!("event: {event}"), json!({"event": event}))?;
                    }
                }
            },
            Some(command) = commands.recv() => console.answer(&command, obey(air, &command).await)?,
        }
    }
}

async fn obey(air: &mut Air, command: &str) -> anyhow::Result<()> {
    let mut had_effect = false;
    for action in Action::parse(command, air.scenario())? {
        had_effect |= air.apply(action).await?;
    }
    anyhow::ensure!(had_effect, "only modems and LoRa links are emulated");
    Ok(())
}

/// The lines of standard input that are neither blank nor comments.
fn commands() -> mpsc::Receiver<String> {
    let (sender, commands) = mpsc::channel(1);
    // A background job that read its terminal would be stopped, and all its modems with it.
    let foreground = rustix::termios::tcgetpgrp(io::stdin());
    if foreground.is_ok_and(|group| group != rustix::process::getpgrp()) {
        return commands;
    }
    std::thread::spawn(move || {
        let (mut input, mut line) = (io::stdin().lock(), Vec::new());
        while let Ok(1..) = input.by_ref().take(LONGEST_COMMAND).read_until(b'\n', &mut line) {
            let _ = line.ends_with(b"\n") || input.skip_until(b'\n').is_ok();
            let text = String::from_utf8_lossy(&line).replace(char::is_control, " ");
            let command = text.trim_start_matches('\u{feff}').trim();
            let is_command = !command.is_empty() && !command.starts_with('#');
            if is_command && sender.blocking_send(command.into()).is_err() {
                break;
            }
            line.clear();
        }
    });
    commands
}

#[derive(Clone, Copy)]
struct Console {
    json: bool,
}

impl Console {
    fn announce(self, air: &Air) -> Result {
        let mut table = Table::new(["NODE", "MODEM", "DEVICE"]);
        let mut modems = Vec::new();
        for (node, family, device) in air.modems() {
            let (modem, device) = (family.label(), device.to_string_lossy());
            table.row([node, &modem, &device]);
            modems.push(json!({"node": node.as_str(), "modem": modem, "device": device}));
        }
        let ready = "ready: type an event such as `cut A B`, or stop with Ctrl-C";
        self.say(format_args!("{table}\n{ready}"), json!({"ready": true, "modems": modems}))
    }

    fn answer(self, command: &str, outcome: anyhow::Result<()>) -> Result {
        match outcome {
            Ok(()) => {
                self.say(format_args!("ok: {command}"), json!({"command": command, "ok": true}))
            }
            Err(error) => self.say(
                format_args!("error: {error}"),
                json!({"command": command, "ok": false, "error": error.to_string()}),
            ),
        }
    }

    /// The modems carry on when nobody is listening any more.
    fn say(self, text: impl Display, json: Value) -> Result {
        match if self.json { output::line(json) } else { output::line(text) } {
            Err(Error::OutputClosed) => Ok(()),
            outcome => outcome,
        }
    }
}

struct Log {
    path: PathBuf,
    file: File,
}

impl Log {
    fn create(path: &Path, scenario: &Path) -> Result<Self> {
        Ok(Self { path: path.into(), file: create_output(path, scenario)? })
    }

    fn write(&mut self, entry: &Value) -> Result {
        let written = self.file.write_all(format!("{entry}\n").as_bytes());
        written.map_err(|error| write_error(&self.path, &error))
    }
}

/// Creates or empties a file for a run's results, unless it is the scenario itself.
pub fn create_output(path: &Path, scenario: &Path) -> Result<File> {
    if path.canonicalize().is_ok_and(|path| scenario.canonicalize().is_ok_and(|s| s == path)) {
        return Err(Error::usage(format_args!(
            "{} is the scenario; choose another file",
            path.display()
        )));
    }
    File::create(path).map_err(|error| write_error(path, &error))
}

pub fn write_error(path: &Path, error: &io::Error) -> Error {
    Error::failed(format_args!("cannot write {}: {error}", path.display()))
}
