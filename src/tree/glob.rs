//! rsync's wildcards. Matching takes at worst the pattern's length times the text's.

#[derive(Clone, Debug)]
enum Token {
    Byte(u8),
    /// `?`, which matches any byte but a slash.
    Any,
    /// A class in brackets, which never matches a slash.
    Class(Box<ByteSet>),
    /// A malformed part of the pattern, which matches nothing.
    Nothing,
    /// `*`, or `**` if the flag is set. Only `**` matches slashes.
    Star(bool),
}

/// One bit for each byte.
type ByteSet = [u8; 32];

#[derive(Clone, Debug)]
pub struct Glob(Vec<Token>);

impl Glob {
    /// A pattern without wildcards is literal, backslashes included. A malformed one matches
    /// nothing, as in rsync.
    pub fn new(mut pattern: &[u8]) -> Self {
        if !pattern.iter().any(|byte| b"*?[".contains(byte)) {
            return Self(pattern.iter().copied().map(Token::Byte).collect());
        }
        let mut tokens = Vec::new();
        while let Some(&first) = pattern.split_off_first() {
            tokens.push(match first {
                b'\\' => {
                    pattern.split_off_first().map_or(Token::Nothing, |&byte| Token::Byte(byte))
                }
                b'?' => Token::Any,
                b'[' => class(&mut pattern).map_or(Token::Nothing, Token::Class),
                b'*' => {
                    let more = pattern.iter().take_while(|&&byte| byte == b'*').count();
                    pattern = &pattern[more..];
                    Token::Star(more > 0)
                }
                byte => Token::Byte(byte),
            });
        }
        Self(tokens)
    }

    /// Whether the pattern matches all of `text`. With `any_tail`, it may instead match a suffix
    /// that follows a slash.
    pub fn matches(&self, text: &[u8], any_tail: bool) -> bool {
        if let Some(Token::Byte(last)) = self.0.last()
            && text.last() != Some(last)
        {
            return false;
        }
        // reached[i] says whether the tokens so far can match up to the end of text[..i].
        let starts = text.iter().map(|&byte| any_tail && byte == b'/');
        let mut reached: Vec<bool> = std::iter::once(true).chain(starts).collect();
        for token in &self.0 {
            let mut before = reached[0];
            reached[0] &= matches!(token, Token::Star(_));
            for (at, &byte) in text.iter().enumerate() {
                let here = reached[at + 1];
                reached[at + 1] = match token {
                    Token::Byte(wanted) => before && byte == *wanted,
                    Token::Any => before && byte != b'/',
                    Token::Class(class) => {
                        before
                            && byte != b'/'
                            && class[usize::from(byte / 8)] >> (byte % 8) & 1 == 1
                    }
                    Token::Nothing => false,
                    Token::Star(deep) => here || (reached[at] && (*deep || byte != b'/')),
                };
                before = here;
            }
            if !reached.contains(&true) {
                return false;
            }
        }
        reached[text.len()]
    }
}

/// Parses a class, and consumes its closing bracket.
fn class(pattern: &mut &[u8]) -> Option<Box<ByteSet>> {
    let negated = matches!(pattern.first(), Some(b'!' | b'^'));
    *pattern = &pattern[usize::from(negated)..];
    let mut class = ByteSet::default();
    let (mut previous, mut first) = (None, true);
    loop {
        let mut add = |test: &dyn Fn(&u8) -> bool| {
            (0..=255).filter(test).for_each(|byte| class[usize::from(byte / 8)] |= 1 << (byte % 8));
        };
        let named = pattern.strip_prefix(b"[:").and_then(|rest| {
            rest[..rest.iter().position(|&byte| byte == b']')?].strip_suffix(b":")
        });
        match (*pattern, previous, named) {
            ([], ..) => return None,
            ([b']', rest @ ..], ..) if !first => {
                *pattern = rest;
                return Some(class.map(|bits| if negated { !bits } else { bits }).into());
            }
            (_, _, Some(name)) => {
                add(&named_class(name)?);
                (*pattern, previous) = (&pattern[name.len() + 4..], None);
            }
            ([b'-', b'\\', high, rest @ ..], Some(low), _)
            | ([b'-', high @ (..=b'\\' | b'^'..), rest @ ..], Some(low), _) => {
                add(&|byte| (low..=*high).contains(byte));
                (*pattern, previous) = (rest, None);
            }
            ([b'\\', single, rest @ ..] | [single, rest @ ..], ..) => {
                add(&|byte| byte == single);
                (*pattern, previous) = (rest, Some(*single));
            }
        }
        first = false;
    }
}

fn named_class(name: &[u8]) -> Option<fn(&u8) -> bool> {
    Some(match name {
        b"alnum" => u8::is_ascii_alphanumeric,
        b"alpha" => u8::is_ascii_alphabetic,
        b"blank" => |byte| b" \t".contains(byte),
        b"cntrl" => u8::is_ascii_control,
        b"digit" => u8::is_ascii_digit,
        b"graph" => u8::is_ascii_graphic,
        b"lower" => u8::is_ascii_lowercase,
        b"print" => |byte| (b' '..=b'~').contains(byte),
        b"punct" => u8::is_ascii_punctuation,
        b"space" => |byte| b" \t\n\x0b\x0c\r".contains(byte),
        b"upper" => u8::is_ascii_uppercase,
        b"xdigit" => u8::is_ascii_hexdigit,
        _ => return None,
    })
}
