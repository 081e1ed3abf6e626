//! One block of an xz file. liblzma gives the same bytes in every version, and the block says most of its settings.

use std::io::{self, BufRead, Read};

use liblzma::stream::{self as lzma, Action, LzmaOptions, PRESET_EXTREME, Status};
use serde::{Deserialize, Serialize};

use crate::Pulse;

const LZMA2: u8 = 0x21;
/// A dictionary of 64 MiB, as the highest preset has.
const LARGEST_DICTIONARY: u8 = 28;
/// Packing takes this much memory for each byte of the dictionary that is used.
const MEMORY_FOR_DICTIONARY: usize = 11;
/// Those that differ in more than their dictionaries, likeliest first, with 32 added for the extreme ones.
const PRESETS: [u8; 9] = [6, 32 + 6, 1, 0, 2, 3, 4, 5, 32 + 5];
const STEP: usize = 256 << 10;

/// As a block's header gives them (the .xz file format, section 5.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Filters {
    /// The id of the one that makes a processor's branches absolute.
    branches: Option<u8>,
    dictionary: u8,
}

impl Filters {
    /// From a header without its first byte. None for filters that are not known here.
    pub(super) fn of_block(header: &[u8]) -> Option<Self> {
        let (flags, mut rest) = header.split_first()?;
        for _size in 0..(flags >> 6).count_ones() {
            rest = &rest[rest.iter().position(|&byte| byte < 0x80)? + 1..];
        }
        let filters = match (flags & 0x3f, rest) {
            (0, &[LZMA2, 1, dictionary, ..]) => Self { branches: None, dictionary },
            (1, &[id, 0, LZMA2, 1, dictionary, ..]) => Self { branches: Some(id), dictionary },
            _ => return None,
        };
        filters.chain(&mut LzmaOptions::new()).map(|_| filters)
    }

    fn dictionary_bytes(self) -> u32 {
        let code = self.dictionary.min(LARGEST_DICTIONARY);
        (2 | u32::from(code & 1)) << (code / 2 + 11)
    }

    pub(super) fn packing_memory(self, unpacked: usize) -> usize {
        let dictionary = self.dictionary_bytes() as usize;
        // The hash table is cleared, and so taken, however little is packed.
        dictionary.min(32 << 20) * 2 + dictionary.min(unpacked) * (MEMORY_FOR_DICTIONARY - 2)
    }

    fn chain(self, options: &mut LzmaOptions) -> Option<lzma::Filters> {
        let mut chain = lzma::Filters::new();
        match self.branches {
            None => &mut chain,
            Some(0x04) => chain.x86(),
            Some(0x05) => chain.powerpc(),
            Some(0x07) => chain.arm(),
            Some(0x08) => chain.arm_thumb(),
            Some(0x09) => chain.sparc(),
            Some(0x0a) => chain.arm64(),
            Some(0x0b) => chain.riscv(),
            Some(_) => return None,
        }
        .lzma2(options.dict_size(self.dictionary_bytes()));
        (self.dictionary <= LARGEST_DICTIONARY).then_some(chain)
    }
}

pub(super) fn unpack(input: impl BufRead, filters: Filters) -> io::Result<impl Read> {
    let chain = filters.chain(&mut LzmaOptions::new_preset(0)?).ok_or(io::ErrorKind::InvalidData)?;
    Ok(Unpacking { input, coder: Some(lzma::Stream::new_raw_decoder(&chain)?) })
}

struct Unpacking<R> {
    input: R,
    /// None after the end.
    coder: Option<lzma::Stream>,
}

impl<R: BufRead> Read for Unpacking<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(coder) = self.coder.as_mut().filter(|_| !buffer.is_empty()) {
            let before = (coder.total_in(), coder.total_out());
            let status = coder.process(self.input.fill_buf()?, buffer, Action::Run)?;
            let (taken, given) =
                ((coder.total_in() - before.0) as usize, (coder.total_out() - before.1) as usize);
            self.input.consume(taken);
            match status {
                Status::StreamEnd => self.coder = None,
                _ if taken + given == 0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                _ => {}
            }
            if given > 0 {
                return Ok(given);
            }
        }
        Ok(0)
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Method {
    preset: u8,
    /// The literal and position bits, in LZMA's one byte.
    properties: u8,
}

impl Method {
    pub(super) fn find(filters: Filters, packed: &[u8], plain: &[u8], pulse: &Pulse) -> Option<Self> {
        const USUAL: u8 = 0x5d;
        // The first chunk gives them, unless it is stored.
        let properties = match *packed {
            [0xe0..=0xff, _, _, _, _, properties, ..] => properties,
            _ => USUAL,
        };
        let mut compared = 0;
        PRESETS.map(|preset| Self { preset, properties }).into_iter().find(|method| {
            // A wrong preset nearly always shows in the first chunk. Any that does not may cost a whole run, once.
            let (mut rest, may_try) = (packed, compared < packed.len().max(8 * STEP));
            let mut agrees = |given: &[u8]| {
                compared += given.len();
                rest = rest.strip_prefix(given)?;
                pulse.beat()
            };
            may_try && method.run(filters, plain, &mut agrees).is_some() && rest.is_empty()
        })
    }

    pub(super) fn pack(self, filters: Filters, plain: &[u8]) -> Option<Vec<u8>> {
        let mut packed = Vec::new();
        let mut keep = |given: &[u8]| {
            packed.extend_from_slice(given);
            Some(())
        };
        self.run(filters, plain, &mut keep).map(|()| packed)
    }

    /// Hands over the packed bytes as they come, for as long as they are wanted.
    fn run(self, filters: Filters, plain: &[u8], take: &mut dyn FnMut(&[u8]) -> Option<()>) -> Option<()> {
        let extreme = if self.preset & 32 == 0 { 0 } else { PRESET_EXTREME };
        let mut options = LzmaOptions::new_preset(u32::from(self.preset & 31) | extreme).ok()?;
        let properties = u32::from(self.properties);
        options
            .literal_context_bits(properties % 9)
            .literal_position_bits(properties / 9 % 5)
            .position_bits(properties / 45);
        let mut coder = lzma::Stream::new_raw_encoder(&filters.chain(&mut options)?).ok()?;
        let mut given = Vec::with_capacity(STEP);
        loop {
            let rest = &plain[coder.total_in() as usize..];
            let action = if rest.len() > STEP { Action::Run } else { Action::Finish };
            given.clear();
            let status = coder.process_vec(&rest[..rest.len().min(STEP)], &mut given, action).ok()?;
            take(&given)?;
            if status == Status::StreamEnd {
                return Some(());
            }
        }
    }
}
