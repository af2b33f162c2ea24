//! Dates that are written oddly, or cannot be read.

use crate::support::{CLIENT, Scene, replay, sasl_failure};

fn log(dates: impl IntoIterator<Item = String>) -> String {
    dates
        .into_iter()
        .enumerate()
        .map(|(index, date)| format!("{date} {}\n", sasl_failure(&format!("u{index}"))))
        .collect()
}

#[test]
fn a_month_is_read_in_any_language() {
    for month in ["Mär", "mars", "mar.", "мар", "bře", "maalis", " 3月", "3월", "Thg 3", "de març", "MAR", "Μαρ", "mrt"]
    {
        let scene = Scene::new("");
        scene.write("m.log", log((0..5).map(|second| format!("{month} 02 10:00:0{second}"))));
        let printed = scene.printed(&["replay", "m.log"]);
        assert!(printed.contains("-03-02T10:00:04Z") && !printed.contains("no date"), "{month}: {printed}");
    }
}

#[test]
fn failures_on_six_days_are_no_ban_even_if_the_month_is_unknown() {
    for (month, is_known) in [("Dez", true), ("дек", true), ("Foo", false), ("ธ.ค.", false)] {
        let days = replay("", log((10..16).map(|day| format!("{month} {day} 10:00:00"))));
        assert_eq!((days.count(), days.bans, days.remarks.contains("m.log:1")), (6, 0, !is_known), "{month}");
        assert_eq!(replay("", log((10..16).map(|second| format!("{month} 10 10:00:{second}")))).bans, 1, "{month}");
    }
}

#[test]
fn lines_without_a_date_are_reported() {
    let replayed = replay("", format!("{}\n", sasl_failure("anna")).repeat(2));
    assert!(replayed.count() == 2 && replayed.remarks.contains("2 lines have no date"), "{replayed:?}");
}

#[test]
fn february_29_is_the_day_between_its_neighbours() {
    let bans = |dates: [(&str, usize); 3]| {
        replay("", log(dates.iter().flat_map(|(date, count)| vec![date.to_string(); *count]))).bans
    };
    assert_eq!(bans([("Feb 28 10:00:00", 1), ("Feb 28 23:59:00", 3), ("Feb 29 00:01:00", 2)]), 1);
    assert_eq!(bans([("Feb 28 10:00:00", 1), ("Feb 29 23:59:00", 3), ("Mar  1 00:01:00", 2)]), 1);
    assert_eq!(bans([("Feb 28 10:00:00", 3), ("Feb 29 10:00:00", 3), ("Mar  1 10:00:00", 3)]), 0);
}

#[test]
fn an_absurd_time_does_not_hang_or_hide_later_lines() {
    let config = "rules: {enabled: true, maxretry: 2, findtime: 1m, bantime: 1h, statuscode: '404'}";
    let line =
        |ts: &str| format!("{{\"ts\":{ts},\"status\":404,\"request\":{{\"remote_ip\":\"{CLIENT}\",\"uri\":\"/\"}}}}\n");
    for ts in ["1e308", "-1e308", "9223372036854775807", "\"9999-12-31T23:59:59Z\"", "null"] {
        assert!(replay(config, line(ts) + &line("1772445600000").repeat(3)).bans >= 1, "{ts}");
    }
    assert_eq!(
        replay("", format!("@7fffffffffffffff00000000 x\n@40ffffffffffffff00000000 {}\n", sasl_failure("a"))).count(),
        1
    );
}

#[test]
fn seconds_in_brackets_are_a_time_unless_they_are_since_boot() {
    let days = |start: u32| replay("", log((1..9).map(|day| format!("[{}.123456]", start + day * 86_400))));
    let (since_1970, since_boot) = (days(1_772_445_600), days(0));
    assert_eq!((since_1970.count(), since_1970.bans, since_boot.count()), (8, 0, 0));
}
