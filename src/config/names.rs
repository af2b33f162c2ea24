//! The variable that stands for a key, and the name that a misspelt one was meant to be.

pub const PREFIX: &str = "FAIL2BAN_";

/// `a.botToken` is `FAIL2BAN_A_BOTTOKEN` or `FAIL2BAN_A_BOT_TOKEN`.
pub fn variables_for(key: &str) -> [String; 2] {
    let words: String =
        key.chars().flat_map(|c| c.is_ascii_uppercase().then_some('_').into_iter().chain([c])).collect();
    [key, &words].map(|name| format!("{PREFIX}{}", name.replace('.', "_").to_ascii_uppercase()))
}

/// The known name closest to `given`, if any is close.
pub fn nearest<'a>(given: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let letters = |name: &str| -> Vec<u8> {
        name.bytes().filter(u8::is_ascii_alphanumeric).take(80).map(|byte| byte.to_ascii_lowercase()).collect()
    };
    let given = letters(given);
    let close = known.filter_map(|name| {
        let known = letters(name);
        let distance = edit_distance(&given, &known);
        let part = given.len() >= 4 && (known.starts_with(&given) || known.ends_with(&given));
        (part || distance <= (given.len() / 3).clamp(1, 4)).then_some((distance, name))
    });
    close.min_by_key(|(distance, _)| *distance).map(|(_, name)| name)
}

/// Insertions, deletions, replacements and swaps of neighbours.
fn edit_distance(a: &[u8], b: &[u8]) -> usize {
    let mut table = vec![vec![0; b.len() + 1]; a.len() + 1];
    for i in 0..=a.len() {
        for j in 0..=b.len() {
            table[i][j] = if i == 0 || j == 0 {
                i + j
            } else {
                let replace = table[i - 1][j - 1] + usize::from(a[i - 1] != b[j - 1]);
                let swapped = i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1];
                let swap = if swapped { table[i - 2][j - 2] + 1 } else { replace };
                replace.min(swap).min(table[i - 1][j] + 1).min(table[i][j - 1] + 1)
            };
        }
    }
    table[a.len()][b.len()]
}
