//! Turns a page of `docs/` into the body of a man page.
//!
//! A table becomes a tagged list, since four columns do not fit a terminal.

use std::mem;

use clap_mangen::roff::{Inline, Roff, bold, italic, line_break, roman};
use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

pub fn render(markdown: &str, roff: &mut Roff) {
    let mut page = Page {
        roff,
        text: Vec::new(),
        cells: Vec::new(),
        columns: Vec::new(),
        in_code_block: false,
    };
    Parser::new_ext(markdown, Options::ENABLE_TABLES).for_each(|event| page.take(event));
}

struct Page<'a> {
    roff: &'a mut Roff,
    /// Of the paragraph, heading or cell that is being read.
    text: Vec<Inline>,
    cells: Vec<Vec<Inline>>,
    columns: Vec<String>,
    in_code_block: bool,
}

impl Page<'_> {
    fn take(&mut self, event: Event) {
        match event {
            Event::Text(text) if self.in_code_block => {
                self.roff.text([roman(text.trim_end())]);
            }
            Event::Text(text) => self.text.push(roman(&*text)),
            Event::Code(text) => self.text.push(bold(&*text)),
            Event::SoftBreak => self.text.push(roman("\n")),
            Event::Start(Tag::Paragraph) => self.request("PP", &[]),
            Event::Start(Tag::Item) => self.request("IP", &[r"\(bu", "2"]),
            Event::End(TagEnd::Paragraph | TagEnd::Item) => self.flush(),
            Event::Start(Tag::CodeBlock(_)) => {
                self.request("IP", &[]);
                self.request("EX", &[]);
                self.in_code_block = true;
            }
            Event::End(TagEnd::CodeBlock) => {
                self.request("EE", &[]);
                self.in_code_block = false;
            }
            Event::End(TagEnd::Heading(_)) => {
                let title = plain(&mem::take(&mut self.text));
                self.request("SH", &[&title.to_uppercase()]);
            }
            Event::End(TagEnd::TableCell) => self.cells.push(mem::take(&mut self.text)),
            Event::End(TagEnd::TableHead) => {
                self.columns = self.cells.drain(..).map(|cell| plain(&cell)).collect();
            }
            Event::End(TagEnd::TableRow) => self.row(),
            _ => {}
        }
    }

    /// The first cell is the tag and the last the text. Those between go under their columns' names.
    fn row(&mut self) {
        let mut cells = mem::take(&mut self.cells);
        self.request("TP", &[]);
        self.roff.text(cells.remove(0));
        let mut lines = Vec::from_iter(cells.pop().filter(|cell| !cell.is_empty()));
        for (column, cell) in self.columns[1..].iter().zip(cells) {
            if !cell.is_empty() {
                lines.push([vec![italic(column), roman(": ")], cell].concat());
            }
        }
        self.text = lines.join(&line_break());
        self.flush();
    }

    fn request(&mut self, name: &str, arguments: &[&str]) {
        self.flush();
        self.roff.control(name, arguments.iter().copied());
    }

    fn flush(&mut self) {
        if !self.text.is_empty() {
            self.roff.text(mem::take(&mut self.text));
        }
    }
}

fn plain(text: &[Inline]) -> String {
    let words = text.iter().map(|inline| match inline {
        Inline::Roman(text) | Inline::Italic(text) | Inline::Bold(text) => text.as_str(),
        Inline::LineBreak => " ",
    });
    words.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_becomes_a_list_and_no_text_becomes_a_request() {
        let mut roff = Roff::new();
        render(
            "## Keys\n\n\
             | Key | Flag | Default | Meaning |\n|---|---|---|---|\n\
             | `mode` | | `a-b` | See [the law](law.md). |\n\n\
             ```sh\n./run\n.so x\n```\n",
            &mut roff,
        );
        let expected = r".SH KEYS
.TP
\fBmode\fR
See the law.
.br
\fIDefault\fR: \fBa\-b\fR
.IP
.EX
\&./run
\&.so x
.EE
";
        assert_eq!(roff.to_roff(), expected);
    }
}
