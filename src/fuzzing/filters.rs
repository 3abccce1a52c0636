//! An input is a path, a newline, and a rule file in any encoding.

use crate::config::text;
use crate::tree::RelPath;
use crate::tree::filter::FilterRules;

pub fn examples() -> Vec<Vec<u8>> {
    let utf16 = "\u{feff}*.tmp\r\ncafé/\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    vec![
        b"a/b/c.tmp\n# note\n+ keep/***\n- /top\n**/x?z\n*.tmp\nb/\n!\na**c*".into(),
        b"d/7x]\n[[:digit:]a-f][!y]\\]\n[]-a\\-[:alpha:]]*\n[^\\\n".into(),
        "café/a\n".bytes().chain(utf16).collect(),
    ]
}

pub fn run(input: &[u8]) -> bool {
    let mut halves = input.splitn(2, |&byte| byte == b'\n');
    let path = RelPath::new(halves.next().unwrap_or_default());
    let (Ok(path), Ok(text)) = (path, text::decode(halves.next().unwrap_or_default())) else {
        return false;
    };
    let [mut excluding, mut then_all] = [FilterRules::default(), FilterRules::default()];
    excluding.push_lines(false, &text);
    then_all.push_lines(false, &text);
    then_all.push(true, b"*");
    let (Ok(excluding), Ok(then_all)) = (excluding.compile(), then_all.compile()) else {
        return false;
    };
    for is_folder in [false, true] {
        let excluded = excluding.excludes(&path, is_folder);
        assert_eq!(excluded, then_all.excludes(&path, is_folder), "the first match wins");
        assert!(excluding.hides(&path, is_folder) || !excluded);
    }
    assert!(excluding.hides(&path.join(b"inner"), false) || !excluding.hides(&path, true));
    true
}
