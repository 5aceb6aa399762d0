//! Emulated modems.

use super::{Mesh, Process, meshgate};

/// A `meshgate air` process, running in the mesh's folder. It takes events on standard input.
pub struct Air {
    pub process: Process,
}

impl Air {
    pub(super) fn start(mesh: &Mesh, scenario: &str) -> Self {
        let scenario = mesh.write("scenario.toml", scenario);
        Self {
            process: Process::spawn(meshgate(&["air"]).arg(scenario).current_dir(mesh.path(""))),
        }
    }
}
