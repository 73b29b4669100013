//! Undoes a body's `Content-Encoding`.

use std::io::Read;

use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use hookfold_schemas::MAX_BODY_BYTES;

use crate::reply::Rejection;

/// `None` if the body is not compressed. The bytes have the last word, because some senders put a character set
/// in the header, and some proxies inflate a body but leave the header.
pub fn inflate(content_encoding: &[u8], body: &[u8]) -> Result<Option<Vec<u8>>, Rejection> {
    match &content_encoding.trim_ascii().to_ascii_lowercase()[..] {
        b"gzip" | b"x-gzip" | b"deflate" if body.starts_with(&[0x1f, 0x8b]) => {
            read_whole(MultiGzDecoder::new(body)).map(Some)
        }
        b"deflate" => inflate_deflate(body),
        b"br" | b"zstd" | b"compress" => Err(Rejection::BadEncoding),
        _ => Ok(None),
    }
}

/// HTTP means zlib's format by "deflate", but many senders leave out its header and checksum.
fn inflate_deflate(body: &[u8]) -> Result<Option<Vec<u8>>, Rejection> {
    let inflated = match read_whole(ZlibDecoder::new(body)) {
        Err(Rejection::BadEncoding) => inflate_bare(body),
        settled => settled,
    };
    match inflated {
        Err(Rejection::BadEncoding) if str::from_utf8(body).is_ok() => Ok(None),
        settled => settled.map(Some),
    }
}

/// Such a stream has no mark of its own. It is known by ending exactly where the body does.
fn inflate_bare(mut body: &[u8]) -> Result<Vec<u8>, Rejection> {
    let inflated = read_whole(DeflateDecoder::new(&mut body))?;
    if body.is_empty() { Ok(inflated) } else { Err(Rejection::BadEncoding) }
}

fn read_whole(decoder: impl Read) -> Result<Vec<u8>, Rejection> {
    let mut inflated = Vec::new();
    decoder.take(MAX_BODY_BYTES as u64 + 1).read_to_end(&mut inflated).map_err(|_| Rejection::BadEncoding)?;
    if inflated.len() > MAX_BODY_BYTES {
        return Err(Rejection::TooLarge);
    }
    inflated.shrink_to_fit();
    Ok(inflated)
}
