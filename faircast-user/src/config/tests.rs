use faircast_common::class::Classes;
use faircast_common::header::{TCP, UDP};
use faircast_common::media::Format;
use faircast_common::share::Share;
use faircast_common::tuple::{self, Tuple};

use super::*;

const EXAMPLE: &str = include_str!("../../../docs/faircastd.toml");

fn parse(text: &str) -> Result<Config> {
    Config::from_bytes(text.as_bytes())
}

fn flow(src: &str, dst: &str, port: u16, protocol: u8, dscp: u8) -> Tuple {
    Tuple {
        src: tuple::words(src.parse().unwrap()),
        dst: tuple::words(dst.parse().unwrap()),
        src_port: 40000,
        dst_port: port,
        protocol,
        dscp: tuple::dscp_class(dscp),
        ..Tuple::default()
    }
}

#[test]
fn the_first_matching_class_sets_the_terms() {
    let config = parse(EXAMPLE).unwrap();
    let classes = config.classes();
    let name = |tuple| config.class_name(classes.terms(&tuple).number);
    assert_eq!(
        name(flow("10.0.9.7", "10.0.0.1", 5004, UDP, 0)),
        "telemetry"
    );
    assert_eq!(name(flow("10.0.8.7", "10.0.0.1", 5010, UDP, 0)), "cameras");
    assert_eq!(name(flow("fd00::1", "fd00::2", 5004, UDP, 0)), "cameras");
    assert_eq!(name(flow("10.0.8.7", "10.0.0.1", 5011, UDP, 0)), "default");
    assert_eq!(name(flow("10.0.8.7", "10.0.0.1", 5004, TCP, 0)), "default");
    assert_eq!(name(flow("fd00::a00:907", "fd00::2", 9, UDP, 14)), "bulk");

    let camera = classes.terms(&flow("10.0.8.7", "10.0.0.1", 5004, UDP, 0));
    assert_eq!(camera.format, Format::H264 as u8);
    assert_eq!(camera.loss_at(Share::percent(40)).to_byte(), 51);
    assert_eq!(camera.loss_at(Share::ALL).to_byte(), 102);
    let telemetry = classes.terms(&flow("10.0.9.7", "10.0.0.1", 1, UDP, 0));
    assert_eq!(telemetry.loss_at(Share::ALL), Share::NONE);
}

#[test]
fn a_list_matches_each_of_its_ports_and_no_other() {
    let config = parse("[[class]]\nport = [65535, '20-29', 7, '25-26', 30, '1']").unwrap();
    let classes = config.classes();
    let matches = |port: &u16| classes.terms(&flow("::1", "::2", *port, UDP, 0)).number == 1;
    let expected = [1, 7].into_iter().chain(20..=30).chain([65535]);
    assert!((0..=u16::MAX).filter(matches).eq(expected));
    let shown = String::from_iter(config.describe_classes());
    assert!(shown.contains("ports [1, 7, 20-30, 65535]"), "{shown}");
}

#[test]
fn the_longest_lists_overlap_and_still_match_in_order() {
    let every = |step, count| Vec::from_iter((1..=count).map(|n: u16| n * step));
    let lists = [every(30, 100), every(20, 155)];
    let text = lists
        .iter()
        .map(|list| format!("[[class]]\nport = {list:?}\n"));
    let classes = parse(&(String::from_iter(text) + "[[class]]"))
        .unwrap()
        .classes();
    for port in 0..4000 {
        let first = lists
            .iter()
            .position(|list| list.contains(&port))
            .unwrap_or(2);
        let terms = classes.terms(&flow("::1", "::2", port, UDP, 0));
        assert_eq!(usize::from(terms.number), first + 1, "{port}");
    }
}

#[test]
fn priority_and_delay_reach_the_terms() {
    for (text, terms, shown) in [
        ("priority = 'normal'", (0, 0), ": loses"),
        (
            "priority = 'urgent'\nmax_delay = '50ms'",
            (1, 12),
            ": urgent, max delay 50 ms,",
        ),
        ("max_delay = '0.004 s'", (0, 1), ": max delay 4 ms,"),
        ("max_delay = '1s'", (0, 250), ": max delay 1000 ms,"),
    ] {
        let config = parse(&format!("[[class]]\n{text}")).unwrap();
        let found = config.classes().terms(&Tuple::default());
        assert_eq!((found.urgent, found.max_delay), terms, "{text}");
        assert!(
            config.describe_classes().any(|line| line.contains(shown)),
            "{text}"
        );
    }
}

#[test]
fn an_empty_file_is_the_default() {
    assert_eq!(parse("").unwrap().classes(), Classes::default());
}

#[test]
fn each_mistake_gets_one_line_that_names_it() {
    let rows = [
        (
            "mod = 'observe'",
            "line 1, `mod = 'observe'`: unknown field `mod`",
        ),
        (
            "\nlaw = 'fair'",
            "line 2, `law = 'fair'`: unknown variant `fair`",
        ),
        ("tolerance = 30", "share from 0 to 1"),
        ("tolerance = nan", "share from 0 to 1"),
        ("max_flows = 0", "from 1 to"),
        ("multicast.mcast_rate = 24", "in kbit/s"),
        ("interfaces = ['a', 'a']", "named twice"),
        ("interfaces = ['']", "cannot be the name"),
        ("[multicast]\nrelay = ['224.0.0.251']", "link-local"),
        ("[multicast]\nrelay = ['10.0.0.1']", "not a multicast group"),
        (
            "[[class]]\nport = 70000",
            "line 2, `port = 70000`: a port is",
        ),
        ("[[class]]\nport = '9-1'", "a port is"),
        ("[[class]]\nport = []", "the list is empty"),
        ("[[class]]\nport = [1, 0]", "item 2 of the list is no port"),
        (
            &format!(
                "[[class]]\nport = {:?}",
                Vec::from_iter((1..512).step_by(2))
            ),
            "256 separate ports and ranges; the most is 255",
        ),
        ("[[class]]\npriority = 'high'", "`normal` or `urgent`"),
        ("[[class]]\npriority = 1", "`normal` or `urgent`"),
        ("[[class]]\nmax_delay = 50", "with its unit"),
        ("[[class]]\nmax_delay = '3ms'", "from 4 ms to 1 s"),
        ("[[class]]\nmax_delay = '2s'", "from 4 ms to 1 s"),
        ("[[class]]\nmax_delay = 'nans'", "a delay is"),
        ("[[class]]\ndscp = 'AF44'", "a DSCP is"),
        ("[[class]]\ndscp = []", "a DSCP is"),
        ("[[class]]\nweight = 0", "a weight is"),
        ("[[class]]\nsource = '10.0.0.0/33'", "not an address"),
        (
            "[[class]]\nsource = '::1'\ndestination = '10.0.0.1'",
            "each IP version",
        ),
        (
            "[[class]]\nexempt = true\nweight = 2",
            "class `class-1`: an exempt flow",
        ),
        (
            "[[class]]\nname = 'a'\n[[class]]\nname = 'a'",
            "two classes are called `a`",
        ),
        (&"[[class]]\n".repeat(33), "the most is 32"),
    ];
    for (text, expected) in rows {
        let error = format!("{:#}", parse(text).unwrap_err());
        assert!(
            error.contains(expected) && !error.contains('\n'),
            "{text}: {error}"
        );
    }
}

fn error(text: &str) -> String {
    format!("{:#}", parse(text).unwrap_err())
}

#[test]
fn a_mistake_found_after_parsing_has_its_line_and_key() {
    let send = "[[send]]\nfrom = 'udp://127.0.0.1:1'\nto = 'a:1'\n";
    let gateway = "[[gateway]]\nlisten = '[::]:5004'\nto = ['a:6000']\n";
    let recv = "[[recv]]\nto = 'udp://127.0.0.1:2'\nlisten = '127.0.0.1:1'\n";
    let rows = [
        ("\nmax_flows = 0", "line 2, `max_flows = 0`: "),
        (
            "interfaces = [\n'a',\n'a',\n]",
            "line 3, `'a',` in `interfaces`: ",
        ),
        (
            "interfaces = ['a']\n[multicast]\nlan = ['a']",
            "line 3, `lan = ['a']`: ",
        ),
        (
            "multicast.relay = [\n'10.0.0.1']",
            "line 1, `multicast.relay = [`: `10.0.0.1`",
        ),
        (
            "[[class]]\n[[class]]\nweight = 2\nexempt = true",
            "line 4, `exempt = true`: ",
        ),
        (
            "[[class]]\nname = 'a'\n[[class]]\nname = 'a'",
            "line 4, `name = 'a'`: ",
        ),
        (
            "[[class]]\nprotocol = 'tcp'\npayload = 'h264'",
            "line 3, `payload = 'h264'`: ",
        ),
        (&"[[class]]\n".repeat(40), "line 33, `[[class]]`: "),
        (&send.repeat(300), "line 769, `[[send]]`: "),
        (&send.repeat(2), "line 5, `from = "),
        (&format!("{send}{recv}"), "line 6, `listen = "),
        (&recv.replace(":2", ":1"), "line 2, `to = "),
        (&format!("{send}name = 'a b'"), "line 4, `name = "),
        (
            &format!("{send}latency_ms = 1"),
            "line 4, `latency_ms = 1`: ",
        ),
        (&format!("{send}mtu = 1"), "line 4, `mtu = 1`: "),
        (&format!("{send}max_bps = 1"), "line 4, `max_bps = 1`: "),
        (
            &format!("{send}discounts = []"),
            "line 4, `discounts = []`: ",
        ),
        (
            &format!("{send}rate_to = 'udp://127.0.0.1:1'"),
            "line 4, `rate_to = ",
        ),
        (
            &format!("{send}key_file = '/none'"),
            "line 4, `key_file`: stream send-1: key file /none",
        ),
        ("\nkey_file = '/none'", "line 2, `key_file`: key file /none"),
        (
            &format!("{gateway}latency_ms = 1"),
            "line 4, `latency_ms = 1`: ",
        ),
        (&gateway.repeat(2), "line 5, `listen = "),
        ("key_file = '/'", "not a plain file"),
        ("key_file = ['a', 'b', 'c', 'd', 'e']", "the most is 4"),
        (
            "\n[[send]]\nto = 'a:1'",
            "line 2, `[[send]]`: missing field `from`",
        ),
        (
            "metrics = ':9797'",
            "line 1, `metrics = ':9797'`: `:9797` is not an address",
        ),
    ];
    for (text, expected) in rows {
        assert!(error(text).contains(expected), "{text}: {}", error(text));
    }
}

#[test]
fn a_near_miss_is_suggested() {
    let send = "[[send]]\nfrom = 'udp://127.0.0.1:1'\nto = 'a:1'\n";
    let rows = [
        ("tolerence = 0.5", "`tolerence`; did you mean `tolerance`?"),
        ("iface = ['a']", "did you mean `interfaces`?"),
        ("fast-path = true", "did you mean `fast_path`?"),
        ("mode = 'obsreve'", "did you mean `observe`?"),
        ("[[classes]]", "did you mean `class`?"),
        ("[[class]]\npayload = 'mpeg2ts'", "did you mean `mpeg"),
        (&format!("{send}cc = 'adtrfc'"), "did you mean `adtfrc`?"),
        (
            "Mode = 'observe'",
            "letter case matters, so did you mean `mode`?",
        ),
        (
            "law = 'PAPER'",
            "letter case matters, so did you mean `paper`?",
        ),
        ("[Multicast]", "letter case matters"),
        (
            "[[class]]\nmode = 'observe'",
            "move it above the first table",
        ),
        ("law = 'zzz'", "expected `level` or `paper`"),
    ];
    for (text, expected) in rows {
        assert!(error(text).contains(expected), "{text}: {}", error(text));
    }
}

#[test]
fn damage_from_typing_and_pasting_is_named() {
    let rows = [
        ("tolerance =\u{a0}0.6", "non-breaking"),
        ("mode\u{a0}= 'observe'", "non-breaking"),
        ("mode = “observe”", "curly quote"),
        ("law = 'ｌｅｖｅｌ'", "full-width"),
        ("wait = true\n\u{feff}law = 'level'", "byte-order mark"),
        ("```toml\nwait = true\n```", "Markdown fence"),
        ("wait = true\rlaw = 'level'", "LF or CRLF"),
        ("mode = observe", "must be in straight quotes"),
        ("tolerance = '0.4'", "a number without quotes"),
        ("interfaces = 'wlan0'", "a list in brackets"),
        ("[class]", "double the brackets"),
    ];
    for (text, expected) in rows {
        assert!(error(text).contains(expected), "{text}: {}", error(text));
    }
}

#[test]
fn an_error_shows_no_secret_and_no_control_character() {
    const SECRET: &str = "q2Lx/9Zk+Vt0aHs7WmYb3RcE1uJdN8oP5fGiK4wTzA6=";
    let pasted = [
        "SECRET",
        "key = 'SECRET'",
        "mesh_key = SECRET",
        "key_file = 'SECRET'",
        "key_file = [\n'SECRET',\n]",
        "recv = [{ listen = '[::]:1', to = 'udp://[::1]:2', key_file = 'SECRET' }]",
    ];
    for text in pasted {
        let error = error(&text.replace("SECRET", SECRET));
        assert!(
            error.starts_with("line ") && !error.contains(&SECRET[..4]),
            "{error}"
        );
    }
    for text in [
        r#"mode = "\u001b[2J\n""#,
        r#"interfaces = ["\u009b"]"#,
        "\u{1b}[2J = 1",
    ] {
        assert!(!error(text).contains(char::is_control), "{text:?}");
    }
}

#[test]
fn a_huge_file_is_refused_unread_and_a_huge_mistake_is_cut_short() {
    let endless = Config::load(Path::new("/dev/zero")).unwrap_err();
    assert!(format!("{endless:#}").contains("over 1 MB"));
    for text in [
        format!("{} = 1", "é".repeat(100_000)),
        format!("law = '{}'", "é".repeat(100_000)),
        format!("a = {}", "[".repeat(100_000)),
    ] {
        assert!(error(&text).len() < 600);
    }
}

#[test]
fn a_long_file_of_another_kind_is_refused_before_it_is_parsed() {
    for line in [
        "=\n",
        "\n",
        "1,0.5,3,22\n",
        "Dec 24 20:55:49 rover babeld[812]: up\n",
    ] {
        let text = line.repeat(900_000 / line.len());
        assert!(error(&text).contains("not a config file"), "{line}");
    }
    let send = |n| {
        format!(
            "[[send]]\nname = 's{n}'\nfrom = 'udp://127.0.0.1:{n}'\nto = '10.0.0.1:{n}'\n\
             latency_ms = 200 # {}\nmtu = 1400\nretransmit = true\n\n",
            "a remark ".repeat(300)
        )
    };
    assert_eq!(
        parse(&String::from_iter((1..=256).map(send)))
            .unwrap()
            .send
            .len(),
        256
    );
}

#[test]
fn a_rate_is_written_as_for_its_flag() {
    let send = |port, rate| {
        format!("[[send]]\nfrom = 'udp://127.0.0.1:{port}'\nto = '10.0.0.1:9'\nmax_bps = {rate}\n")
    };
    let rates = ["'2.5M'", "\"800k\"", "'64000'", "64_000", "1e6"];
    let text = String::from_iter((1..).zip(rates).map(|(port, rate)| send(port, rate)));
    let read = Vec::from_iter(parse(&text).unwrap().send.iter().map(|send| send.max_bps));
    assert_eq!(
        read,
        [2_500_000, 800_000, 64_000, 64_000, 1_000_000].map(Some)
    );
    for rate in ["'2.5MB'", "'2m'", "'-1k'", "''", "nan"] {
        let error = error(&(send(1, "'1M'") + &send(2, rate)));
        assert!(
            error.starts_with("line 8") && error.contains("800k"),
            "{error}"
        );
    }
}

#[test]
fn files_from_windows_read_the_same() {
    let expected = parse(EXAMPLE).unwrap().classes();
    let windows = format!("\u{feff}{}", EXAMPLE.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [windows.clone().into_bytes(), utf16] {
        let text = text::decode(&bytes).unwrap();
        assert_eq!(parse(&text).unwrap().classes(), expected);
    }
    let error = text::decode(b"\n# cam\xe9ra").unwrap_err();
    assert_eq!(
        error.to_string(),
        "line 2 is not UTF-8; save the file as UTF-8"
    );
}

#[test]
fn a_stream_and_a_gateway_cannot_share_a_port() {
    let text = "[[recv]]\nlisten = '0.0.0.0:5005'\nto = 'udp://127.0.0.1:9'\n\
        [[gateway]]\nlisten = '0.0.0.0:5004'\nguests = 1\n";
    let error = parse(text).unwrap_err().to_string();
    assert!(
        error.contains("line 5") && error.contains("0.0.0.0:5005"),
        "{error}"
    );
    assert!(parse(&text.replace("5005", "5006")).is_ok());
}
