//! A process's memory and file descriptors over time.

use std::fs;

pub struct Usage {
    process: u32,
    /// Its own pages, in KiB. Those of its code come and go as the kernel pleases.
    pub memory: Series,
    pub descriptors: Series,
}

/// Samples at a steady pace.
#[derive(Default)]
pub struct Series(Vec<u64>);

impl Usage {
    pub fn of(process: u32) -> Self {
        Self { process, memory: Series::default(), descriptors: Series::default() }
    }

    pub fn sample(&mut self) {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process)).unwrap();
        let memory = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
        let memory = memory.expect("the process has exited").trim_end_matches("kB").trim();
        self.memory.0.push(memory.parse().unwrap());
        self.descriptors.0.push(self.open_descriptors());
    }

    pub fn open_descriptors(&self) -> u64 {
        fs::read_dir(format!("/proc/{}/fd", self.process)).unwrap().count() as u64
    }
}

impl Series {
    /// The median of each tenth of the run.
    pub fn tenths(&self) -> [u64; 10] {
        std::array::from_fn(|tenth| {
            let [start, end] = [tenth, tenth + 1].map(|it| it * self.0.len() / 10);
            let mut samples = self.0[start..end].to_vec();
            samples.sort_unstable();
            samples[samples.len() / 2]
        })
    }

    /// How far the last tenth lies above the highest of the first half.
    pub fn late_growth(&self) -> u64 {
        let tenths = self.tenths();
        tenths[9].saturating_sub(tenths.into_iter().take(5).max().unwrap())
    }
}
