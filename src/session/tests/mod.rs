mod delivery;
mod intrusion;
mod pipe;
mod restarts;
mod vectors;

pub use pipe::Pipe;
