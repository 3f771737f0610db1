//! The lines of a file of any size, as editors and shells save it.

use std::io::Read;

use super::format::Problem;
use crate::text;

/// It fits a value of the largest size with every character escaped.
const LINE_BYTES: usize = 8 << 20;

const READ_BYTES: u64 = 64 << 10;

/// How a file spells a line feed and a carriage return.
#[derive(Clone, Copy)]
struct Breaks(&'static [u8], &'static [u8]);

pub(super) struct Lines<R> {
    file: R,
    buffer: Vec<u8>,
    /// Where in the buffer the next line starts.
    start: usize,
    /// Known once the file's first bytes are.
    breaks: Option<Breaks>,
    follows_return: bool,
    number: u64,
}

impl<R: Read> Lines<R> {
    pub(super) fn new(file: R) -> Self {
        Self { file, buffer: Vec::new(), start: 0, breaks: None, follows_return: false, number: 0 }
    }

    /// The number of the line last read or refused, from 1.
    pub(super) fn number(&self) -> u64 {
        self.number
    }

    /// The next line that is not blank.
    pub(super) fn next(&mut self) -> Result<Option<String>, Problem> {
        loop {
            self.number += 1;
            let Some(bytes) = self.next_bytes()? else { return Ok(None) };
            // Every line of JSON starts with ASCII, which tells its encoding.
            let line = text::decode(bytes).map_err(|cause| match bytes {
                [0x1f, 0x8b, ..] => "it is compressed; unpack the file first".into(),
                _ => format!("it {}", cause.trim_end_matches(", from line 1")),
            })?;
            if !line.trim().is_empty() {
                return Ok(Some(line));
            }
        }
    }

    /// Says whether there was more.
    fn fill(&mut self) -> Result<bool, Problem> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        Ok(self.file.by_ref().take(READ_BYTES).read_to_end(&mut self.buffer)? > 0)
    }

    fn breaks(&mut self) -> Result<Breaks, Problem> {
        if let Some(breaks) = self.breaks {
            return Ok(breaks);
        }
        self.fill()?;
        Ok(*self.breaks.insert(match self.buffer[..] {
            [0xff, 0xfe, ..] | [1..0x80, 0, ..] => Breaks(b"\n\0", b"\r\0"),
            [0xfe, 0xff, ..] | [0, 1..0x80, ..] => Breaks(b"\0\n", b"\0\r"),
            _ => Breaks(b"\n", b"\r"),
        }))
    }

    fn next_bytes(&mut self) -> Result<Option<&[u8]>, Problem> {
        let Breaks(feed, carriage_return) = self.breaks()?;
        let (width, mut length) = (feed.len(), 0);
        loop {
            let rest = &self.buffer[self.start + length..];
            let found = match width {
                1 => rest.iter().position(|&byte| byte == b'\n' || byte == b'\r'),
                _ => rest.chunks_exact(width).position(|it| it == feed || it == carriage_return),
            };
            length += width * found.unwrap_or(rest.len() / width);
            if length > width * LINE_BYTES {
                return Err("it is longer than 8 MiB; the limit of a value is 1 MiB".into());
            }
            if found.is_some() {
                let (start, end) = (self.start, self.start + length);
                self.start = end + width;
                let is_feed = self.buffer[end..].starts_with(feed);
                let followed_return = std::mem::replace(&mut self.follows_return, !is_feed);
                if !(followed_return && is_feed && length == 0) {
                    return Ok(Some(&self.buffer[start..end]));
                }
            } else if !self.fill()? {
                self.start = self.buffer.len();
                return Ok((!self.buffer.is_empty()).then_some(&self.buffer));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Vec<(u64, String)> {
        let mut lines = Lines::new(bytes);
        std::iter::from_fn(|| lines.next().unwrap().map(|line| (lines.number(), line))).collect()
    }

    #[test]
    fn every_encoding_and_line_end_gives_the_same_numbered_lines() {
        // In UTF-16 the bytes of these letters spell a line break across their border.
        let long = format!("{{{}", "\u{a0a}\u{100}\u{d0a}🏔".repeat(10_000));
        let expected = [(2, "{a".to_owned()), (3, long.clone()), (6, "{z".to_owned())];
        for (mark, end) in [("", "\n"), ("\u{feff}", "\r\n"), ("", "\r")] {
            let saved = [mark, "{a", &long, "", " \t", "{z"].join(end);
            let little: Vec<_> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<_> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes(), &little, &big] {
                assert!(read(bytes) == expected, "{mark:?} {end:?}");
            }
        }
    }

    #[test]
    fn a_line_without_end_is_refused_in_bounded_memory() {
        let mut lines = Lines::new(b"{}\n".chain(std::io::repeat(b'x')));
        lines.next().unwrap();
        assert!(lines.next().unwrap_err().to_string().contains("longer than 8 MiB"));
        assert!(lines.number() == 2 && lines.buffer.len() < 2 * LINE_BYTES);
    }
}
