//! `meshgate listen`

use std::io::{self, BufWriter, IsTerminal, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Args;
use futures_util::{FutureExt, StreamExt};
use serde::Serialize;

use super::{Global, Result, client, output, show};
use crate::admin::proto::{Message, SubscribeRequest};

/// Print the messages that reach a port, as they arrive
#[derive(Args)]
#[command(after_help = "\
A terminal shows each message after its sender, with control characters escaped. A pipe or a file
gets the bytes unchanged, then a newline unless they end in one. With --json each line has `from`,
`name`, `port` and `data` (base64).

Examples:
  meshgate listen --port 1
  meshgate listen --port 2 --count 1 --raw > photo.jpg")]
pub struct Listen {
    /// The port to listen on
    #[arg(long, short, value_name = "N")]
    port: u16,
    /// Exit after this many messages
    #[arg(long, short, value_name = "N")]
    count: Option<u64>,
    /// Add no newline in a pipe or a file
    #[arg(long)]
    raw: bool,
}

#[derive(Clone, Copy)]
enum Format {
    Json,
    Terminal,
    Lines,
    Raw,
}

#[derive(Serialize)]
struct JsonMessage<'a> {
    from: &'a str,
    name: Option<&'a str>,
    port: u32,
    data: String,
    missed: u64,
}

/// What a pipe holds on Linux.
const WRITE_SIZE: usize = 64 * 1024;

impl Listen {
    pub async fn run(self, global: &Global) -> Result {
        let format = match (global.json, io::stdout().is_terminal(), self.raw) {
            (true, ..) => Format::Json,
            (_, true, _) => Format::Terminal,
            (.., true) => Format::Raw,
            _ => Format::Lines,
        };
        let mut daemon = client::connect(global).await?;
        let request = SubscribeRequest { port: self.port.into() };
        let mut messages = daemon.subscribe(request).await.map_err(client::refused)?.into_inner();
        output::note(format_args!("Listening on port {}.", self.port));

        let mut out = BufWriter::with_capacity(WRITE_SIZE, io::stdout().lock());
        for _ in 0..self.count.unwrap_or(u64::MAX) {
            // Flushing only when nothing more waits is as prompt as flushing each, and far cheaper.
            let next = match messages.next().now_or_never() {
                Some(next) => next,
                None => {
                    out.flush().map_err(output::write_error)?;
                    messages.next().await
                }
            };
            let Some(message) = next.transpose().map_err(client::refused)? else { break };
            if message.missed > 0 {
                let missed = show::count(message.missed, "message");
                output::warning(format_args!("missed {missed} by reading too slowly"));
            }
            format.write(&message, &mut out).map_err(output::write_error)?;
        }
        out.flush().map_err(output::write_error)
    }
}

impl Format {
    fn write(self, message: &Message, out: &mut impl Write) -> io::Result<()> {
        let Message { source, name, port, data, missed } = message;
        match self {
            Self::Json => {
                let (name, data) = (name.as_deref(), BASE64_STANDARD.encode(data));
                let line = JsonMessage { from: source, name, port: *port, data, missed: *missed };
                serde_json::to_writer(&mut *out, &line)?;
            }
            Self::Terminal => write!(out, "{}: {}", show::node(name, source), show::escaped(data))?,
            Self::Lines => out.write_all(data.strip_suffix(b"\n").unwrap_or(data))?,
            Self::Raw => return out.write_all(data),
        }
        out.write_all(b"\n")
    }
}
