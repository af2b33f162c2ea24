//! The ways in which a backend might read a request's path.
//!
//! A rule that refuses is tried against all of them. A rule that allows is tried only when
//! there is just one.

use std::borrow::Cow;

use crate::text::percent_decode;

/// Layers of percent-encoding that are peeled off; proxies and frameworks each may take one.
const DECODING_ROUNDS: usize = 4;

/// A request's path and query as the client sent them.
#[derive(Clone, Copy, Debug)]
pub struct Target<'a> {
    path: &'a [u8],
    query: &'a [u8],
    /// The proxy sent only the start of the path.
    pub cut: bool,
}

impl<'a> Target<'a> {
    /// From `/path?query` or `scheme://host/path?query`.
    pub fn new(target: &'a [u8]) -> Self {
        let (mut path, query) = target.split_at(memchr::memchr(b'?', target).unwrap_or(target.len()));
        if !path.starts_with(b"/") && memchr::memmem::find(path, b"://").is_some() {
            let third_slash = memchr::memchr_iter(b'/', path).nth(2);
            path = third_slash.and_then(|start| path.get(start..)).unwrap_or(b"/");
        }
        Self { path, query: query.get(1..).unwrap_or_default(), cut: false }
    }

    pub fn with_query(self, query: Option<&'a [u8]>) -> Self {
        Self { query: query.unwrap_or(self.query), ..self }
    }

    /// The decoded path, if every backend would agree on it.
    pub fn plain_path(&self) -> Option<Cow<'a, [u8]>> {
        let decoded = percent_decode(self.path);
        let slashes = |path: &[u8]| memchr::memchr_iter(b'/', path).count();
        (!self.cut && is_plain(&decoded) && slashes(&decoded) == slashes(self.path)).then_some(decoded)
    }

    /// Every reading of the path.
    pub fn paths(&self) -> Vec<Cow<'a, [u8]>> {
        let mut readings = vec![Cow::Borrowed(self.path)];
        // Many backends serve `/admin/` as `/admin`.
        if is_plain(self.path) && !self.path.ends_with(b"/") {
            return readings;
        }
        let mut path = self.path.to_vec();
        for _ in 0..=DECODING_ROUNDS {
            let lenient = resolve(&lenient(&path));
            let trimmed = lenient.strip_suffix(b"/").filter(|rest| !rest.is_empty()).map(<[u8]>::to_vec);
            for reading in [resolve(&path), lenient].into_iter().chain(trimmed).map(Cow::Owned) {
                if !readings.contains(&reading) {
                    readings.push(reading);
                }
            }
            let Cow::Owned(decoded) = percent_decode(&path) else { break };
            path = decoded;
        }
        readings
    }

    /// `path` with the query after it, as sent and decoded.
    pub fn with_queries(&self, path: &[u8]) -> Vec<Vec<u8>> {
        let queries = [Cow::Borrowed(self.query), percent_decode(self.query)];
        queries.iter().filter(|query| !query.is_empty()).map(|query| [path, b"?", query].concat()).collect()
    }
}

fn is_plain(path: &[u8]) -> bool {
    let odd = |byte: &u8| b"%\\;#?".contains(byte) || byte.is_ascii_control();
    path.starts_with(b"/")
        && !path.iter().any(odd)
        && !path.windows(2).any(|pair| pair == b"//")
        && !path.split(|byte| *byte == b'/').any(|segment| matches!(segment, b"." | b".."))
}

/// As the most forgiving backends read it: backslashes are slashes, `;parameters` are dropped,
/// and the path ends at a fragment, a query or a NUL.
fn lenient(path: &[u8]) -> Vec<u8> {
    let before =
        |text: &'_ [u8], ends: &[u8]| text.iter().take_while(|byte| !ends.contains(byte)).copied().collect::<Vec<_>>();
    let path = before(path, b"#?\0");
    path.split(|byte| b"/\\".contains(byte)).map(|segment| before(segment, b";")).collect::<Vec<_>>().join(&b'/')
}

/// Resolves `.`, `..` and doubled slashes.
fn resolve(path: &[u8]) -> Vec<u8> {
    let mut kept: Vec<&[u8]> = Vec::new();
    let mut ends_in_slash = true;
    for segment in path.split(|byte| *byte == b'/') {
        ends_in_slash = matches!(segment, b"" | b"." | b"..");
        if segment == b".." {
            kept.pop();
        } else if !ends_in_slash {
            kept.push(segment);
        }
    }
    if ends_in_slash {
        kept.push(b"");
    }
    [b"/".to_vec(), kept.join(&b'/')].concat()
}
