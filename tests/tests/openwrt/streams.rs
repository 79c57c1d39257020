//! `/etc/init.d/faircast-streams`.

use anyhow::Result;
use faircast_tests::daemon::wait_until;

use crate::router::{Router, assert_has};

const SERVICE: &str = "faircast-streams";

fn command(router: &Router, section: &str) -> Result<String> {
    let words = router.read(&format!("/tmp/procd/{SERVICE}/{section}/command"))?;
    Ok(words.replace('\n', " "))
}

#[test]
fn each_section_runs_its_command() -> Result<()> {
    let router = Router::new()?;
    let more = "config recv in\noption listen '[::]:9000'\noption to udp://127.0.0.1:5004
        config rtp_client player\noption listen 0.0.0.0:7004\noption to udp://127.0.0.1:6000
        config send off\noption enabled 0";
    let said = router.configure(SERVICE, &(router.example(SERVICE)? + more))?;
    assert_eq!(said, "status 0\n");
    for (section, words) in [
        ("camera", "--max-bps=2.5M"),
        ("viewers", "--to=10.0.0.20:5004 --to=10.0.0.21:5004"),
        ("in", "faircast recv"),
        ("player", "faircast rtp-client"),
    ] {
        assert_has(&command(&router, section)?, &[words]);
    }
    assert!(command(&router, "off").is_err());
    wait_until("a stream says so, and not as an error", || {
        Ok(router
            .read("/tmp/messages")?
            .contains("daemon.info faircast"))
    })
}

#[test]
fn a_bad_section_runs_on_as_it_was_even_after_a_reboot() -> Result<()> {
    const GOOD: &str =
        "config send camera\noption from udp://127.0.0.1:5004\noption to 127.0.0.1:9000\n";
    const OTHER: &str =
        "config recv in\noption listen 127.0.0.1:9000\noption to udp://[::1]:6000\n";
    let mut router = Router::new()?;
    let camera = |router: &Router| router.process("faircast-streams/camera");
    router.configure(SERVICE, GOOD)?;
    let (process, good) = (camera(&router), command(&router, "camera")?);
    for (line, cause) in [
        ("option max_bps fast", "--max-bps"),
        ("option key_file /etc/faircast/none", "/etc/faircast/none"),
        ("option to '10.0.0.1", "Parse error"),
        ("option mtu 5", "MTU"),
    ] {
        let said = router.configure(SERVICE, &format!("{OTHER}{GOOD}{line}"))?;
        assert_has(&said, &[cause, "status 1"]);
        assert!(process.is_some() && camera(&router) == process, "{line}");
        assert!(router.process("faircast-streams/in").is_some());
    }

    router.reboot()?;
    assert_has(&router.service(SERVICE, "start")?, &["MTU", "status 1"]);
    assert_eq!(command(&router, "camera")?, good);
    assert_eq!(router.configure(SERVICE, OTHER)?, "status 0\n");
    assert_eq!(camera(&router), None);
    Ok(())
}
