//! The codec's frames and offers as messages. The codec checks what is in them.

use blockferry_codec::{Frame, OfferPart};
use blockferry_proto as proto;

pub(crate) fn frame_message(frame: Frame) -> proto::Frame {
    let Frame { blocks, digest, references, pieces, compressed, literals } = frame;
    proto::Frame { blocks, digest, references, pieces, compressed, literals }
}

pub(crate) fn frame_of(message: proto::Frame) -> Frame {
    let proto::Frame { blocks, digest, references, pieces, compressed, literals } = message;
    Frame { blocks, digest, references, pieces, compressed, literals }
}

pub(crate) fn offer_message(OfferPart { piece_bytes, hash_bytes, hashes, last }: OfferPart) -> proto::Offer {
    proto::Offer { piece_bytes, hash_bytes, hashes, last }
}

pub(crate) fn offer_of(proto::Offer { piece_bytes, hash_bytes, hashes, last }: proto::Offer) -> OfferPart {
    OfferPart { piece_bytes, hash_bytes, hashes, last }
}
