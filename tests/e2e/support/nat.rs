//! A UDP relay on loopback that behaves like a home router, and can fail like one.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

/// Whoever dials [`Self::port`] reaches the target, from a port of the relay's.
pub struct Nat {
    pub port: u16,
    shared: Arc<Shared>,
}

#[derive(Default)]
pub struct Recording {
    /// Towards the target.
    pub outwards: Vec<Vec<u8>>,
    inwards: Vec<Vec<u8>>,
}

struct Shared {
    target: u16,
    inside: UdpSocket,
    /// The dialler, and the socket that stands for it.
    mapping: Mutex<Option<(SocketAddr, Arc<UdpSocket>)>>,
    is_cut: AtomicBool,
    /// Towards the target. Zero for no limit.
    bytes_per_second: AtomicU64,
    bytes: AtomicU64,
    recording: Mutex<Option<Recording>>,
}

/// Ethernet, IPv4 and UDP.
const HEADERS: u64 = 42;

impl Nat {
    pub fn to(target: u16) -> Self {
        let inside = socket();
        let port = inside.local_addr().unwrap().port();
        let shared = Arc::new(Shared {
            target,
            inside,
            mapping: Mutex::default(),
            is_cut: AtomicBool::default(),
            bytes_per_second: AtomicU64::default(),
            bytes: AtomicU64::default(),
            recording: Mutex::default(),
        });
        let weak = Arc::downgrade(&shared);
        std::thread::spawn(move || {
            while let Some(shared) = weak.upgrade() {
                shared.pass_outwards();
            }
        });
        Self { port, shared }
    }

    /// Forgets the mapping: the next packet leaves from another port, and the old one is dead.
    pub fn rebind(&self) {
        *self.shared.mapping.lock().unwrap() = None;
    }

    /// While it is cut, it drops everything without a word.
    pub fn set_cut(&self, is_cut: bool) {
        self.shared.is_cut.store(is_cut, Relaxed);
    }

    /// What comes faster waits in the socket's buffer, or overflows it.
    pub fn limit_uplink(&self, bytes_per_second: u64) {
        self.shared.bytes_per_second.store(bytes_per_second, Relaxed);
    }

    pub fn start_recording(&self) {
        *self.shared.recording.lock().unwrap() = Some(Recording::default());
    }

    pub fn take_recording(&self) -> Recording {
        self.shared.recording.lock().unwrap().take().unwrap()
    }

    /// To both ends, each from the address at which it now knows the other.
    pub fn play(&self, recording: &Recording) {
        let (dialler, outside) = self.shared.mapping.lock().unwrap().clone().unwrap();
        for packet in &recording.outwards {
            outside.send_to(packet, ("127.0.0.1", self.shared.target)).unwrap();
        }
        for packet in &recording.inwards {
            self.shared.inside.send_to(packet, dialler).unwrap();
        }
    }

    /// All that it has passed, both ways, as Ethernet frames.
    pub fn bytes(&self) -> u64 {
        self.shared.bytes.load(Relaxed)
    }
}

impl Shared {
    fn pass_outwards(self: &Arc<Self>) {
        let mut packet = [0; 2048];
        let Ok((len, dialler)) = self.inside.recv_from(&mut packet) else { return };
        if let rate @ 1.. = self.bytes_per_second.load(Relaxed) {
            std::thread::sleep(Duration::from_secs_f64(len as f64 / rate as f64));
        }
        let mut mapping = self.mapping.lock().unwrap();
        mapping.take_if(|(known, _)| *known != dialler);
        let (_, outside) = mapping.get_or_insert_with(|| {
            let outside = Arc::new(socket());
            let (shared, weak) = (Arc::downgrade(self), Arc::downgrade(&outside));
            std::thread::spawn(move || pass_inwards(&shared, &weak, dialler));
            (dialler, outside)
        });
        self.pass(outside, &packet[..len], ([127, 0, 0, 1], self.target).into());
    }

    fn pass(&self, by: &UdpSocket, packet: &[u8], to: SocketAddr) {
        if let Some(Recording { outwards, inwards }) = &mut *self.recording.lock().unwrap() {
            if to.port() == self.target { outwards } else { inwards }.push(packet.into());
        }
        if !self.is_cut.load(Relaxed) && by.send_to(packet, to).is_ok() {
            self.bytes.fetch_add(HEADERS + packet.len() as u64, Relaxed);
        }
    }
}

fn pass_inwards(shared: &Weak<Shared>, outside: &Weak<UdpSocket>, dialler: SocketAddr) {
    let mut packet = [0; 2048];
    while let Some(received) = outside.upgrade().map(|outside| outside.recv(&mut packet)) {
        if let (Ok(len), Some(shared), 1..) = (received, shared.upgrade(), outside.strong_count()) {
            shared.pass(&shared.inside, &packet[..len], dialler);
        }
    }
}

/// Its reads time out, so that the threads notice when they are no longer needed.
fn socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    socket
}
