//! The `rules` section: which URLs are refused or let through, and which requests are counted.

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::url::Target;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UrlMode {
    Allow,
    Block,
    /// Refuses the request and bans the client.
    Ban,
}

#[derive(Clone, Debug)]
pub struct UrlRule {
    pub regex: regex::bytes::Regex,
    pub mode: UrlMode,
}

#[derive(Clone, Debug)]
pub struct Rules {
    pub bantime: Duration,
    pub findtime: Duration,
    /// This many counted requests pass within `findtime`, and the next one bans.
    pub maxretry: u32,
    pub urls: Vec<UrlRule>,
    /// When not empty, only responses with these codes are counted.
    pub statuses: Vec<RangeInclusive<u16>>,
}

impl UrlRule {
    /// A pattern speaks of the query only if it holds `\?` or `=`; others see the path alone,
    /// so that a link with `?next=/admin` is not taken for `/admin`.
    fn refuses(&self, target: &Target<'_>, paths: &[Cow<'_, [u8]>]) -> bool {
        let source = self.regex.as_str();
        let reads_query = source.contains('=') || source.contains("\\?");
        paths.iter().any(|path| {
            self.regex.is_match(path)
                || (reads_query && target.with_queries(path).iter().any(|url| self.regex.is_match(url)))
        })
    }
}

impl Rules {
    /// The mode that applies to a request, with the rule that says so.
    ///
    /// There are several targets when headers disagree, of which the client may have written
    /// one: a refusal of any wins, and an allow needs them all.
    pub fn judge_url(&self, targets: &[Target<'_>]) -> Option<(UrlMode, &UrlRule)> {
        let with_mode = |mode| self.urls.iter().filter(move |rule| rule.mode == mode);
        if let Some(first) = self.urls.iter().find(|rule| rule.mode != UrlMode::Allow) {
            let readings: Vec<_> = targets.iter().map(|target| (target, target.paths())).collect();
            let mut refusing = with_mode(UrlMode::Ban).chain(with_mode(UrlMode::Block));
            if let Some(rule) = refusing.find(|rule| readings.iter().any(|(target, paths)| rule.refuses(target, paths)))
            {
                return Some((rule.mode, rule));
            }
            // What was cut off could be anything.
            if targets.iter().any(|target| target.cut) {
                return Some((UrlMode::Block, first));
            }
        }
        let allowing = |target: &Target<'_>| {
            with_mode(UrlMode::Allow).find(|rule| target.plain_path().is_some_and(|path| rule.regex.is_match(&path)))
        };
        let rule = targets.iter().map(allowing).reduce(Option::and)??;
        Some((UrlMode::Allow, rule))
    }

    pub fn counts_status(&self, status: u16) -> bool {
        self.statuses.iter().any(|range| range.contains(&status))
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn rules() -> Rules {
        let urls = [
            ("^/public", UrlMode::Allow),
            ("^/admin$", UrlMode::Block),
            ("^/public/secret", UrlMode::Block),
            (r"\?author=\d", UrlMode::Block),
            (r"^/\.env", UrlMode::Ban),
        ];
        let urls = urls.map(|(regex, mode)| UrlRule { regex: regex::bytes::Regex::new(regex).unwrap(), mode }).into();
        let (bantime, findtime) = (Duration::from_secs(3600), Duration::from_secs(60));
        Rules { bantime, findtime, maxretry: 3, urls, statuses: Vec::new() }
    }

    fn mode(targets: &[&str]) -> Option<UrlMode> {
        let targets: Vec<_> = targets.iter().map(|target| Target::new(target.as_bytes())).collect();
        rules().judge_url(&targets).map(|(mode, _)| mode)
    }

    #[test]
    fn no_spelling_dodges_a_block() {
        for url in [
            "/admin",
            "/admin?x=/public",
            "/%61dmin",
            "/%2561dmin",
            "//admin",
            "/./admin",
            "/x/../admin",
            "/public/../admin",
            "/public/%2e%2e/admin",
            "/public%2f..%2fadmin",
            "/public/..;/admin",
            "/admin;x",
            "/admin#x",
            "/admin%00.png",
            "/x\\..\\admin",
            "/admin/.",
            "/admin/",
            "http://example.org/admin",
            "/a%2fb/../admin",
            "/public//secret",
            "/?%61uthor=1",
        ] {
            assert_eq!(mode(&[url]), Some(UrlMode::Block), "{url}");
        }
    }

    #[test]
    fn no_spelling_gains_an_allow() {
        for url in [
            "/x?/public",
            "/public/../x",
            "/x/../public",
            "/public/%2e%2e/x",
            "/public%2f",
            "/public/%252e%252e/x",
            "/public/..;/x",
        ] {
            assert_eq!(mode(&[url]), None, "{url}");
        }
        for url in ["/public", "/public/a%20b?next=/admin", "/%70ublic/.well-known/"] {
            assert_eq!(mode(&[url]), Some(UrlMode::Allow), "{url}");
        }
    }

    #[test]
    fn a_second_header_can_only_make_it_stricter() {
        assert_eq!(mode(&["/public", "/x"]), None);
        assert_eq!(mode(&["/x", "/public"]), None);
        assert_eq!(mode(&["/public", "/.env"]), Some(UrlMode::Ban));
        assert_eq!(mode(&[]), None);
    }

    #[test]
    fn a_cut_path_is_refused_but_never_a_trap() {
        let mut target = Target::new(b"/public/aaaa");
        target.cut = true;
        assert_eq!(rules().judge_url(&[target]).map(|(mode, _)| mode), Some(UrlMode::Block));
    }

    #[test]
    fn any_bytes_are_judged() {
        let (rules, mut random) = (rules(), fastrand::Rng::with_seed(5));
        for _ in 0..5000 {
            let url: Vec<u8> =
                (0..random.usize(..20)).map(|_| *random.choice(b"//..%%25e?#;\\:\0\xffa").unwrap()).collect();
            assert_ne!(rules.judge_url(&[Target::new(&url)]).map(|(mode, _)| mode), Some(UrlMode::Allow));
        }
    }
}
