//! Follows one direction of HTTP/2 (RFC 9113), far enough to find its pings and the gaps between its frames.

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// Three bytes of length, the type, the flags, and four bytes that name a stream.
const HEADER: usize = 9;
const TYPE_AT: usize = 3;
const FLAGS_AT: usize = 4;

const HEADERS: u8 = 0x1;
const PING: u8 = 0x6;
const CONTINUATION: u8 = 0x9;
/// No frame has this type, so HTTP/2 skips one that does.
const UNKNOWN: u8 = 0xfe;
const ACK: u8 = 0x1;
const END_HEADERS: u8 = 0x4;

const PING_START: [u8; TYPE_AT + 1] = [0, 0, 8, PING];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ping {
    Question(u64),
    /// Repeats the question's number.
    Answer(u64),
}

impl Ping {
    pub(super) const LEN: usize = HEADER + 8;

    pub(super) fn append_to(self, bytes: &mut Vec<u8>) {
        let (flags, number) = match self {
            Self::Question(number) => (0, number),
            Self::Answer(number) => (ACK, number),
        };
        bytes.extend(PING_START.into_iter().chain([flags, 0, 0, 0, 0]).chain(number.to_be_bytes()));
    }
}

#[derive(Default)]
pub(super) struct Frames {
    /// What has yet to come of the words with which a client begins.
    preface: &'static [u8],
    foreign: bool,
    /// The current frame's header and, for a ping, its number.
    start: [u8; Ping::LEN],
    /// How much of the current frame has passed.
    passed: usize,
    /// Whether the last whole frame may be followed by any other.
    open: bool,
}

impl Frames {
    pub(super) fn of_client() -> Self {
        Self { preface: PREFACE, ..Self::default() }
    }

    pub(super) fn of_server() -> Self {
        Self::default()
    }

    /// Whether the client has turned out to speak something else, such as HTTP/1.
    pub(super) fn is_foreign(&self) -> bool {
        self.foreign
    }

    /// Whether a frame may be put in here.
    pub(super) fn is_at_gap(&self) -> bool {
        self.open && self.passed == 0
    }

    pub(super) fn pass(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            bytes = &bytes[self.step(bytes).0..];
        }
    }

    /// The same, but gives the pings, and hides them from whoever reads these bytes next.
    pub(super) fn take_pings(&mut self, mut bytes: &mut [u8], mut found: impl FnMut(Ping)) {
        while !bytes.is_empty() {
            let (length, ping) = self.step(bytes);
            if self.passed == PING_START.len() && self.start.starts_with(&PING_START) {
                bytes[0] = UNKNOWN;
            }
            ping.into_iter().for_each(&mut found);
            bytes = &mut bytes[length..];
        }
    }

    /// Passes one byte that matters, or many that do not. Returns how many, and the ping that they complete.
    fn step(&mut self, bytes: &[u8]) -> (usize, Option<Ping>) {
        if self.foreign {
            return (bytes.len(), None);
        }
        if let Some((expected, rest)) = self.preface.split_first() {
            (self.preface, self.foreign) = (rest, bytes[0] != *expected);
            return (1, None);
        }
        let length = match self.start.get_mut(self.passed) {
            Some(kept) => {
                *kept = bytes[0];
                1
            }
            None => bytes.len().min(self.frame_length() - self.passed),
        };
        self.passed += length;
        if self.passed < HEADER || self.passed < self.frame_length() {
            return (length, None);
        }
        let [header @ .., a, b, c, d, e, f, g, h] = self.start;
        let (flags, number) = (header[FLAGS_AT], u64::from_be_bytes([a, b, c, d, e, f, g, h]));
        self.passed = 0;
        self.open = !matches!(header[TYPE_AT], HEADERS | CONTINUATION) || flags & END_HEADERS != 0;
        let ping = if flags & ACK == 0 { Ping::Question(number) } else { Ping::Answer(number) };
        (length, header.starts_with(&PING_START).then_some(ping))
    }

    fn frame_length(&self) -> usize {
        HEADER + u32::from_be_bytes([0, self.start[0], self.start[1], self.start[2]]) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags, 0, 0, 0, 0], payload].concat()
    }

    /// What a client might send. Its data looks like a ping.
    fn parts(ping: u8) -> [Vec<u8>; 7] {
        [
            PREFACE.into(),
            frame(0x4, 0, &[]),
            frame(HEADERS, 0, &[1; 20]),
            frame(CONTINUATION, END_HEADERS, &[2]),
            frame(ping, 0, &7u64.to_be_bytes()),
            frame(0x0, 0, &frame(PING, 0, &[3; 8]).repeat(20)),
            frame(ping, ACK, &9u64.to_be_bytes()),
        ]
    }

    #[test]
    fn pings_are_found_and_hidden_however_the_bytes_are_cut() {
        for size in 1..500 {
            let (mut frames, mut bytes, mut pings) = (Frames::of_client(), parts(PING).concat(), Vec::new());
            bytes.chunks_mut(size).for_each(|piece| frames.take_pings(piece, |ping| pings.push(ping)));
            assert_eq!(pings, [Ping::Question(7), Ping::Answer(9)]);
            assert_eq!(bytes, parts(UNKNOWN).concat());
        }
    }

    #[test]
    fn there_is_no_gap_before_the_settings_within_a_frame_or_within_headers() {
        let mut frames = Frames::of_client();
        let gaps = parts(PING).map(|part| {
            let (most, last) = part.split_at(part.len() - 1);
            frames.pass(most);
            assert!(!frames.is_at_gap());
            frames.pass(last);
            frames.is_at_gap()
        });
        assert_eq!(gaps, [false, true, false, true, true, true, true]);
    }
}
