use std::time::Duration;

use anyhow::anyhow;
use ratatui::Terminal;
use ratatui::backend::TestBackend;
use ratatui::crossterm::event::KeyCode::{self, Char, Down, End, Home, PageDown, PageUp};

use super::draw;
use super::model::{HISTORY, Metric, Model};
use crate::ctl::tests::{ESCAPED, HOSTILE, flow, status};
use crate::snapshot::{Flow, State};

/// One flow for each port and rate in kbit/s.
fn read(model: &mut Model, flows: impl IntoIterator<Item = (u16, u64)>) {
    let flow = |(port, kbps)| Flow {
        rate_bps: 1000 * kbps,
        ..flow(port, "w0")
    };
    model.update(Ok((status("w0"), flows.into_iter().map(flow).collect())));
}

fn model(flows: impl IntoIterator<Item = (u16, u64)>) -> Model {
    let mut model = Model::new(Duration::from_secs(1));
    read(&mut model, flows);
    model
}

fn screen(model: &mut Model, width: u16, height: u16) -> String {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| draw::all(frame, model)).unwrap();
    let rows = terminal
        .backend()
        .buffer()
        .content
        .chunks(width.max(1).into());
    rows.flat_map(|row| row.iter().map(|cell| cell.symbol()).chain(["\n"]))
        .collect()
}

fn ports(model: &Model) -> Vec<u16> {
    let flows = model.rows.iter().map(|row| &row.flow);
    flows.map(|flow| flow.destination.port()).collect()
}

fn selected(model: &Model) -> u16 {
    ports(model)[model.selected]
}

#[test]
fn each_flow_keeps_its_own_bounded_history() {
    let mut model = model([(1, 100), (2, 800)]);
    read(&mut model, [(1, 400), (2, 200)]);
    read(&mut model, [(1, 800), (3, 100)]);
    let shown = screen(&mut model, 80, 12);
    let line = |port| shown.lines().find(|line| line.contains(port)).unwrap();
    assert!(line(":1 on").ends_with(" ▁▄█"), "{shown}");
    assert!(line(":3 on").ends_with("  █"), "{shown}");
    assert_eq!(ports(&model), [1, 3]);

    (0..HISTORY).for_each(|_| read(&mut model, [(1, 1)]));
    assert_eq!(model.rows[0].history(Metric::Rate).count(), HISTORY);
}

#[test]
fn sorting_cycles_and_reverses() {
    let row = |port, state, rate_bps, loss, yielded| Flow {
        state,
        rate_bps,
        loss,
        yielded,
        ..flow(port, "w0")
    };
    let flows = vec![
        row(1, State::Ok, 3, None, 0.1),
        row(2, State::Suffering, 1, Some(0.0), 0.0),
        row(3, State::Yielding, 2, Some(0.2), 0.3),
    ];
    let mut model = Model::default();
    model.update(Ok((status("w0"), flows)));
    for order in [[2, 3, 1], [1, 3, 2], [3, 2, 1], [3, 1, 2], [1, 2, 3]] {
        assert_eq!(ports(&model), order);
        model.press(Char('r'));
        assert!(ports(&model).iter().rev().eq(&order));
        model.press(Char('s'));
    }
}

#[test]
fn a_chosen_flow_stays_selected_as_the_rows_move() {
    let mut model = model([(1, 30), (2, 20), (3, 10)]);
    read(&mut model, [(1, 20), (2, 30), (3, 10)]);
    assert_eq!(selected(&model), 2, "the top row, until one is chosen");
    model.press(Down);
    read(&mut model, [(1, 5), (2, 30), (3, 10)]);
    assert_eq!(selected(&model), 1);
    read(&mut model, [(2, 30)]);
    assert_eq!(selected(&model), 2);
}

#[test]
fn scrolling_keeps_the_selection_in_sight() {
    let mut model = model((1..=100).map(|port| (port, 1)));
    let steps: [(KeyCode, _, _); 5] = [
        (Home, 14, 1),
        (PageDown, 14, 10),
        (End, 3, 100),
        (PageUp, 40, 98),
        (Home, 1, 1),
    ];
    for (key, height, port) in steps {
        model.press(key);
        let shown = screen(&mut model, 80, height);
        assert_eq!(selected(&model), port);
        assert!(shown.contains(&format!(":{port} on")), "{shown}");
    }
}

#[test]
fn an_outage_is_shown_and_leaves_a_gap() {
    let mut model = model([(1, 100)]);
    model.update(Err(anyhow!("no faircastd is running")));
    let shown = screen(&mut model, 80, 12);
    assert!(shown.contains("no faircastd is running") && shown.contains(":1 on"));
    read(&mut model, [(1, 100)]);
    let shown = screen(&mut model, 80, 12);
    assert!(
        !shown.contains("No answer") && shown.contains("█ █"),
        "{shown}"
    );
}

#[test]
fn any_size_is_drawn_and_the_flow_goes_last() {
    for width in [0, 1, 2, 9, 20, 41, 60, 80, 300] {
        for height in [0, 1, 2, 5, 6, 10, 18, 50] {
            screen(&mut model([]), width, height);
            let shown = screen(&mut model([(1, 100), (2, 50)]), width, height);
            assert_eq!(
                shown.contains(":1 on w0"),
                width >= 9 && height > 0,
                "{shown}"
            );
            assert!(
                shown.contains("100 kbit/s") || width < 60 || height == 0,
                "{shown}"
            );
        }
    }
}

#[test]
fn hostile_text_is_shown_as_its_escapes() {
    let [hostile, escaped] = [HOSTILE, ESCAPED].map(|text| {
        let mut model = Model::default();
        model.update(Ok((status(text), vec![flow(1, text)])));
        let answered = screen(&mut model, 200, 24);
        model.update(Err(anyhow!(text)));
        answered + &screen(&mut model, 200, 24)
    });
    assert!(hostile == escaped && hostile.contains(ESCAPED), "{hostile}");
}
