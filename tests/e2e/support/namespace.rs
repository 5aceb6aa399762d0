//! Network namespaces, which take root.

use std::process::Command;

use super::{Outcome, Process, run};

/// It has no name, so it goes with its last process however the test ends.
pub struct Namespace {
    holder: Process,
}

impl Namespace {
    pub fn new() -> Self {
        let script = "ip link set lo up && echo ready && exec cat";
        let holder = Process::spawn(Command::new("unshare").args(["--net", "sh", "-c", script]));
        // Until then the holder may still be in the host's namespace.
        holder.wait_for_stdout("ready");
        Self { holder }
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net=/proc/{}/ns/net", self.holder.id())).arg(program);
        command
    }

    /// Runs a line of shell.
    #[track_caller]
    pub fn run(&self, script: &str) -> Outcome {
        run(self.command("sh").args(["-ec", script]))
    }

    /// Runs a line of shell that must succeed, and gives its output.
    #[track_caller]
    pub fn must(&self, script: &str) -> String {
        self.run(script).exits(0).text()
    }

    /// Joins two namespaces by a cable called `lan<number>`. This end is 10.0.`number`.1/24, and
    /// the other is 10.0.`number`.2/24.
    #[track_caller]
    pub fn wire(&self, other: &Self, number: u8) {
        let (lan, peer) = (format!("lan{number}"), other.holder.id());
        self.must(&format!("ip link add {lan} type veth peer name {lan} netns {peer}"));
        for (end, host) in [(self, 1), (other, 2)] {
            end.must(&format!(
                "ip addr add 10.0.{number}.{host}/24 dev {lan}; ip link set {lan} up"
            ));
        }
    }
}
