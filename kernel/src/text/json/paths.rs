//! Following paths through a tape, as `records/objects.py` does through Python's objects.

use std::borrow::Cow;

use super::tape::{Node, Token, bare};

const MAX_DIGITS: usize = 76;
const FLOAT_DIGITS: usize = 15;

/// A name, and then a key and a value that pick one element if the key is not empty.
pub type Step = (String, String, String);

/// The place of a value in the tape. None is an absent value, or null.
pub type Place = Option<usize>;

pub enum Value<'a> {
    Null,
    Text(Cow<'a, [u8]>),
    Integer(i64),
    Float(f64),
    Boolean(bool),
    Wide(Cow<'a, [u8]>),
    Millis(i64),
}

#[derive(Clone, Copy)]
pub struct Tape<'a, 't>(pub &'t [Node<'a>]);

impl<'a> Tape<'a, '_> {
    #[inline(always)]
    fn present(self, at: usize) -> Place {
        (self.0[at].token != Token::Null).then_some(at)
    }

    /// Of a key that an object has twice, the last counts.
    #[inline(always)]
    fn member(self, object: usize, key: &[u8]) -> Place {
        let (mut at, end, mut found) = (object + 1, self.0[object].next, None);
        while at < end {
            if self.0[at].spells(key) {
                found = Some(at + 1);
            }
            at = self.0[at + 1].next;
        }
        self.present(found?)
    }

    /// The key and the value of an object that has no other key.
    fn sole(self, object: usize) -> Option<(Cow<'a, [u8]>, usize)> {
        let (mut at, end) = (object + 1, self.0[object].next);
        let key =
            (self.0[object].token == Token::Object && at < end).then(|| self.0[at].text())??;
        while self.0[at + 1].next < end {
            at = self.0[at + 1].next;
            self.0[at].spells(&key).then_some(())?;
        }
        Some((key, at + 1))
    }

    #[inline(always)]
    pub fn lookup(self, at: usize, name: &[u8]) -> Place {
        (self.0[at].token == Token::Object).then_some(())?;
        self.member(at, name).or_else(|| self.lookup_inside(at, name))
    }

    fn lookup_inside(self, at: usize, name: &[u8]) -> Place {
        let mut dots = (0..name.len()).filter(|&dot| name[dot] == b'.');
        dots.find_map(|dot| self.lookup(self.member(at, &name[..dot])?, &name[dot + 1..])).or_else(
            || {
                let (key, inner) = self.sole(at)?;
                matches!(&*key, b"M" | b"Item" | b"PutRequest").then(|| self.lookup(inner, name))?
            },
        )
    }

    /// Any other value stands for an array of itself alone.
    pub fn elements(self, place: Place) -> impl Iterator<Item = Place> {
        let (mut at, end) = place.map_or((0, 0), |mut at| {
            if let Some((key, inner)) = self.sole(at) {
                if matches!(&*key, b"L" | b"SS" | b"NS" | b"BS") {
                    at = if self.0[inner].token == Token::Array { inner } else { at };
                }
            }
            (at + usize::from(self.0[at].token == Token::Array), self.0[at].next)
        });
        std::iter::from_fn(move || {
            let element = (at < end).then(|| self.present(at))?;
            at = self.0[at].next;
            Some(element)
        })
    }

    #[inline(always)]
    pub fn follow(self, mut place: Place, route: &[Step]) -> Place {
        for (name, key, value) in route {
            if !name.is_empty() {
                place = self.lookup(place?, name.as_bytes());
            }
            if !key.is_empty() {
                place = self.pick(place, key, value);
            }
        }
        place
    }

    fn pick(self, array: Place, key: &str, wanted: &str) -> Place {
        self.elements(array).flatten().find(|&element| {
            match self.value(self.lookup(element, key.as_bytes())) {
                Some(Value::Text(text)) => *text == *wanted.as_bytes(),
                Some(Value::Integer(number)) => number.to_string() == wanted,
                Some(Value::Boolean(truth)) => truth.to_string() == wanted,
                _ => false,
            }
        })
    }

    /// None if there is no single value that a column could hold.
    #[inline(always)]
    pub fn value(self, place: Place) -> Option<Value<'a>> {
        let Some(at) = place else { return Some(Value::Null) };
        let node = &self.0[at];
        match node.token {
            Token::Text | Token::EscapedText => node.text().map(Value::Text),
            Token::Object => self.tagged(at),
            token => literal(token, Cow::Borrowed(node.bytes)),
        }
    }

    /// MongoDB's extended JSON, and DynamoDB's typed JSON.
    fn tagged(self, object: usize) -> Option<Value<'a>> {
        let (tag, at) = self.sole(object)?;
        let node = &self.0[at];
        match (&*tag, node.token) {
            (b"S" | b"B" | b"$oid" | b"$uuid" | b"$symbol", _) => node.text().map(Value::Text),
            (b"N" | b"$numberInt" | b"$numberLong" | b"$numberDouble" | b"$numberDecimal", _) => {
                let text = node.text()?;
                let (token, length) = bare(&text)?;
                let is_number = matches!(token, Token::Integer | Token::Float);
                (is_number && length == text.len()).then_some(())?;
                let is_decimal = token == Token::Float && matches!(&*tag, b"N" | b"$numberDecimal");
                if is_decimal && significant_digits(&text) > FLOAT_DIGITS {
                    return Some(Value::Text(text));
                }
                literal(token, text)
            }
            (b"$binary", Token::Object) => {
                self.0[self.member(at, b"base64")?].text().map(Value::Text)
            }
            (b"BOOL", Token::True | Token::False) => self.value(Some(at)),
            (b"NULL", Token::True) => Some(Value::Null),
            (b"$date", _) => match self.value(Some(at))? {
                Value::Integer(millis) => Some(Value::Millis(millis)),
                text @ Value::Text(_) => Some(text),
                _ => None,
            },
            _ => None,
        }
    }
}

fn significant_digits(number: &[u8]) -> usize {
    let mantissa = number.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
    let digits = mantissa.filter(|byte| byte.is_ascii_digit()).skip_while(|&&byte| byte == b'0');
    digits.enumerate().filter(|&(_, &digit)| digit != b'0').last().map_or(0, |(at, _)| at + 1)
}

#[inline]
fn literal(token: Token, bytes: Cow<[u8]>) -> Option<Value> {
    match token {
        Token::Null => Some(Value::Null),
        Token::True | Token::False => Some(Value::Boolean(token == Token::True)),
        Token::Integer => {
            let sign = usize::from(bytes[0] == b'-');
            if bytes.len() - sign <= 18 {
                let size =
                    bytes[sign..].iter().fold(0, |sum, digit| sum * 10 + i64::from(digit & 15));
                return Some(Value::Integer(if sign == 1 { -size } else { size }));
            }
            match std::str::from_utf8(&bytes).ok()?.parse() {
                Ok(number) => Some(Value::Integer(number)),
                Err(_) => (bytes.len() - sign <= MAX_DIGITS).then_some(Value::Wide(bytes)),
            }
        }
        Token::Float => {
            let number: f64 = std::str::from_utf8(&bytes).ok()?.parse().ok()?;
            let is_whole = number.abs() < (1u64 << 53) as f64 && number as i64 as f64 == number;
            Some(if is_whole { Value::Integer(number as i64) } else { Value::Float(number) })
        }
        _ => None,
    }
}
