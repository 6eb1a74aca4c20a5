//! One JSON text as a flat list of its values. It accepts just what Python's `json.loads` does.

use std::borrow::Cow;

const MAX_DEPTH: usize = 500;
/// Python refuses a longer integer, wherever it is.
const MAX_INTEGER_DIGITS: usize = 4300;

#[derive(Clone, Copy, PartialEq)]
pub enum Token {
    Null,
    True,
    False,
    Integer,
    Float,
    Text,
    EscapedText,
    Array,
    Object,
}

/// A scalar's bytes, without quotes. The nodes inside an array or object follow it, up to `next`,
/// and those of an object are keys and values in turn.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    pub token: Token,
    pub bytes: &'a [u8],
    pub next: usize,
}

impl<'a> Node<'a> {
    /// The UTF-8 of a string. None for any other value, and for half of a surrogate pair.
    #[inline]
    pub fn text(&self) -> Option<Cow<'a, [u8]>> {
        match self.token {
            Token::Text => Some(Cow::Borrowed(self.bytes)),
            Token::EscapedText => unescaped(self.bytes).map(Cow::Owned),
            _ => None,
        }
    }

    #[inline(always)]
    pub fn spells(&self, text: &[u8]) -> bool {
        match self.token {
            Token::Text => same(self.bytes, text),
            _ => self.text().is_some_and(|own| *own == *text),
        }
    }
}

/// Fills `tape` from the value that starts at `data[start]`, and gives where it ends.
///
/// The record ends at `limit`. `data` goes on past it, so that words can be read whole.
pub fn parse<'a>(
    data: &'a [u8],
    start: usize,
    limit: usize,
    tape: &mut Vec<Node<'a>>,
) -> Option<usize> {
    tape.clear();
    Parser { data, limit, tape }.container(start, 1)
}

/// What lies around the scalar values of the record in a tape. The next mostly has the same.
#[derive(Default)]
pub struct Shape<'a> {
    /// The bytes before each value, and its place in the tape.
    values: Vec<(&'a [u8], usize)>,
    ending: &'a [u8],
}

impl<'a> Shape<'a> {
    pub fn learn(&mut self, record: &'a [u8], tape: &[Node<'a>]) {
        self.values.clear();
        let mut done = 0;
        for (place, node) in tape.iter().enumerate() {
            let start = node.bytes.as_ptr().addr() - record.as_ptr().addr();
            let end = start + node.bytes.len();
            let is_value = match node.token {
                Token::Array | Token::Object => false,
                Token::Text | Token::EscapedText => record[end + 1..].trim_ascii_start()[0] != b':',
                _ => true,
            };
            if is_value {
                self.values.push((&record[done..start], place));
                done = end;
            }
        }
        self.ending = &record[done..];
    }

    /// Puts a record's values in the tape, if it has this shape and its nulls in the same places.
    #[inline(always)]
    pub fn refill(
        &self,
        data: &'a [u8],
        mut at: usize,
        limit: usize,
        tape: &mut Vec<Node<'a>>,
    ) -> Option<()> {
        let parser = Parser { data, limit, tape };
        for &(before, place) in &self.values {
            same(data[at..limit].get(..before.len())?, before).then_some(())?;
            at += before.len();
            let (token, end) = match parser.tape[place].token {
                Token::Text | Token::EscapedText => parser.string_end(at)?,
                old => bare(&data[at..limit])
                    .filter(|(new, _)| (*new == Token::Null) == (old == Token::Null))
                    .map(|(token, length)| (token, at + length))?,
            };
            (parser.tape[place].token, parser.tape[place].bytes) = (token, &data[at..end]);
            at = end;
        }
        same(&data[at..limit], self.ending).then_some(())
    }
}

/// Equality of bytes that are mostly too few to be worth a call of memcmp.
#[inline(always)]
fn same(left: &[u8], right: &[u8]) -> bool {
    match left.len() {
        length if length != right.len() => false,
        0..4 => left.iter().eq(right),
        4..8 => {
            left.first_chunk::<4>() == right.first_chunk()
                && left.last_chunk::<4>() == right.last_chunk()
        }
        8..=16 => {
            left.first_chunk::<8>() == right.first_chunk()
                && left.last_chunk::<8>() == right.last_chunk()
        }
        _ => left == right,
    }
}

struct Parser<'a, 't> {
    data: &'a [u8],
    limit: usize,
    tape: &'t mut Vec<Node<'a>>,
}

impl Parser<'_, '_> {
    /// The next byte that is not white space, and its place.
    #[inline(always)]
    fn peek(&self, mut at: usize) -> Option<(u8, usize)> {
        loop {
            let byte = *self.data[..self.limit].get(at)?;
            if byte > b' ' || !matches!(byte, b' ' | b'\n' | b'\r' | b'\t') {
                return Some((byte, at));
            }
            at += 1;
        }
    }

    #[inline(always)]
    fn push(&mut self, token: Token, start: usize, end: usize) {
        let next = self.tape.len() + 1;
        self.tape.push(Node { token, bytes: &self.data[start..end], next });
    }

    fn container(&mut self, start: usize, depth: usize) -> Option<usize> {
        if depth > MAX_DEPTH {
            return None;
        }
        let is_object = self.data[start] == b'{';
        let (own, close) = (self.tape.len(), if is_object { b'}' } else { b']' });
        self.push(if is_object { Token::Object } else { Token::Array }, start, start);
        let (mut byte, mut at) = self.peek(start + 1)?;
        while byte != close || self.tape.len() > own + 1 {
            if is_object {
                at = (byte == b'"').then(|| self.string(at + 1))??;
                (byte, at) = self.peek(at)?;
                (byte, at) = (byte == b':').then(|| self.peek(at + 1))??;
            }
            at = match byte {
                b'"' => self.string(at + 1)?,
                b'{' | b'[' => self.container(at, depth + 1)?,
                _ => {
                    let (token, length) = bare(&self.data[at..self.limit])?;
                    self.push(token, at, at + length);
                    at + length
                }
            };
            (byte, at) = self.peek(at)?;
            if byte == close {
                break;
            }
            (byte, at) = (byte == b',').then(|| self.peek(at + 1))??;
        }
        self.tape[own].next = self.tape.len();
        Some(at + 1)
    }

    #[inline(always)]
    fn string(&mut self, start: usize) -> Option<usize> {
        let (token, end) = self.string_end(start)?;
        self.push(token, start, end);
        Some(end + 1)
    }

    /// The place of the closing quote.
    #[inline(always)]
    fn string_end(&self, start: usize) -> Option<(Token, usize)> {
        let at = self.plain_until(start);
        match self.data[..self.limit].get(at)? {
            b'"' => Some((Token::Text, at)),
            _ => self.odd_string_end(at),
        }
    }

    /// The first quote, backslash, control character or byte past ASCII, eight bytes at a time.
    #[inline(always)]
    fn plain_until(&self, mut at: usize) -> usize {
        const ONES: u64 = u64::MAX / 255;
        while let Some(word) = self.data[at..].first_chunk().filter(|_| at < self.limit) {
            let word = u64::from_le_bytes(*word);
            // Flipping a bit puts the quote just above the control characters. A borrow only
            // disturbs the bytes after the first that is marked.
            let low = (word ^ (ONES * 2)).wrapping_sub(ONES * 0x21);
            let slash = (word ^ (ONES * b'\\' as u64)).wrapping_sub(ONES);
            let marks = (low | slash | word) & (ONES * 0x80);
            if marks != 0 {
                return at + marks.trailing_zeros() as usize / 8;
            }
            at += 8;
        }
        at
    }

    fn odd_string_end(&self, mut at: usize) -> Option<(Token, usize)> {
        let (data, mut token) = (&self.data[..self.limit], Token::Text);
        loop {
            match *data.get(at)? {
                b'"' => return Some((token, at)),
                b'\\' => {
                    token = Token::EscapedText;
                    at += match *data.get(at + 1)? {
                        b'u' => code_unit(&data[at..]).map(|_| 6)?,
                        letter => escape(letter).map(|_| 2)?,
                    };
                }
                0..0x20 => return None,
                0x20..0x80 => at = self.plain_until(at + 1),
                _ => {
                    let run = data[at..].iter().take_while(|byte| !byte.is_ascii()).count();
                    std::str::from_utf8(&data[at..at + run]).ok()?;
                    at += run;
                }
            }
        }
    }
}

/// The number or word that `text` starts with, and its length.
#[inline]
pub fn bare(text: &[u8]) -> Option<(Token, usize)> {
    let digits = |at: usize| text[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    let sign = usize::from(*text.first()? == b'-');
    let whole = if *text.get(sign)? == b'0' { 1 } else { digits(sign) };
    if whole == 0 {
        let (token, word): (_, &[u8]) = match text[0] {
            b'n' => (Token::Null, b"null"),
            b't' => (Token::True, b"true"),
            b'f' => (Token::False, b"false"),
            b'N' => (Token::Float, b"NaN"),
            b'I' => (Token::Float, b"Infinity"),
            _ => (Token::Float, b"-Infinity"),
        };
        return text.starts_with(word).then_some((token, word.len()));
    }
    let mut at = sign + whole;
    if text.get(at) == Some(&b'.') {
        at += 1 + Some(digits(at + 1)).filter(|&count| count > 0)?;
    }
    if matches!(text.get(at), Some(b'e' | b'E')) {
        at += 1 + usize::from(matches!(text.get(at + 1), Some(b'+' | b'-')));
        at += Some(digits(at)).filter(|&count| count > 0)?;
    }
    if at > sign + whole {
        return Some((Token::Float, at));
    }
    (whole <= MAX_INTEGER_DIGITS).then_some((Token::Integer, at))
}

fn escape(letter: u8) -> Option<u8> {
    let place = b"\"\\/bfnrt".iter().position(|&known| known == letter)?;
    Some(b"\"\\/\x08\x0c\n\r\t"[place])
}

/// The value of the `\uXXXX` that `text` starts with.
fn code_unit(text: &[u8]) -> Option<u32> {
    let digits = text.strip_prefix(b"\\u")?.get(..4)?;
    digits.iter().try_fold(0, |unit, &digit| Some(unit * 16 + char::from(digit).to_digit(16)?))
}

fn unescaped(mut rest: &[u8]) -> Option<Vec<u8>> {
    let mut text = Vec::with_capacity(rest.len());
    while let Some(at) = rest.iter().position(|&byte| byte == b'\\') {
        text.extend_from_slice(&rest[..at]);
        let Some(mut code) = code_unit(&rest[at..]) else {
            text.push(escape(rest[at + 1])?);
            rest = &rest[at + 2..];
            continue;
        };
        rest = &rest[at + 6..];
        if (0xD800..0xDC00).contains(&code) {
            let low = code_unit(rest).filter(|low| (0xDC00..0xE000).contains(low))?;
            code = 0x10000 + ((code - 0xD800) << 10) + (low - 0xDC00);
            rest = &rest[6..];
        }
        text.extend_from_slice(char::from_u32(code)?.encode_utf8(&mut [0; 4]).as_bytes());
    }
    text.extend_from_slice(rest);
    Some(text)
}
