//! Removes the passwords that verbose logs print, before a line goes anywhere else.

use super::scan::Scan;

const REMOVED: &[u8] = b"<removed>";

/// `line` up to where a password may begin, as nothing marks where one ends. `buffer` is scratch space.
pub fn without_passwords<'a>(line: &'a [u8], buffer: &'a mut Vec<u8>) -> &'a [u8] {
    let Some(kept) = secret_start(line).and_then(|start| line.get(..start)) else { return line };
    buffer.clear();
    buffer.extend_from_slice(kept);
    buffer.extend_from_slice(REMOVED);
    buffer
}

fn secret_start(line: &[u8]) -> Option<usize> {
    let past = |(_, rest): (&[u8], &[u8])| line.len() - rest.len();
    let starts = [
        // Dovecot's auth_debug_passwords prints them in many forms, all at this level.
        line.cut("Debug: ").map(past),
        // Its auth_verbose_passwords, plain or hashed.
        line.cut("given password: ").map(past),
        // SMTP's AUTH command, where a server quotes it.
        line.cut("AUTH PLAIN ").map(past),
        assignment(line),
    ];
    starts.into_iter().flatten().min()
}

/// The value of `password=`, `passwd=`, `pass=` or `pwd=` in any case, as in a query string, or of `"password":`.
fn assignment(line: &[u8]) -> Option<usize> {
    let names_password = |name: &[u8]| {
        let ends_with =
            |word: &[u8]| name.len().checked_sub(word.len()).is_some_and(|at| name[at..].eq_ignore_ascii_case(word));
        matches!(name.last(), Some(b'd' | b'D' | b's' | b'S'))
            && (ends_with(b"password") || ends_with(b"passwd") || ends_with(b"pass") || ends_with(b"pwd"))
    };
    memchr::memchr2_iter(b'=', b'"', line).find_map(|at| {
        let (name, rest) = line.split_at_checked(at)?;
        let value = rest.after("=").or_else(|| rest.after("\":"))?;
        names_password(name).then_some(line.len() - value.len())
    })
}
