//! Property paths as definitions write them: `/address/city`, or `/"a/b"/c` where a name holds a slash.

use crate::Error;

/// The names along a path, without their quotes.
#[derive(Clone, Debug)]
pub struct Segments<'a> {
    rest: &'a str,
}

/// Stops early on a path that [`check`] refuses.
pub fn segments(path: &str) -> Segments<'_> {
    Segments { rest: path }
}

impl<'a> Iterator for Segments<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let rest = self.rest.strip_prefix('/')?;
        if let Some(quote) = rest.chars().next().filter(|first| matches!(first, '"' | '\'')) {
            let quoted = &rest[1..];
            let (end, _) = quoted.match_indices(quote).find(|(at, _)| !quoted[..*at].ends_with('\\'))?;
            self.rest = &quoted[end + 1..];
            return Some(&quoted[..end]);
        }
        let end = rest.find('/').unwrap_or(rest.len());
        let name = rest[..end].trim();
        if name.is_empty() {
            return None;
        }
        self.rest = &rest[end..];
        Some(name)
    }
}

/// Refuses a path that does not name one property. `what` says which field it came from.
pub fn check(path: &str, what: &str) -> Result<(), Error> {
    let mut names = segments(path);
    let count = names.by_ref().count();
    let has_wildcard = path.ends_with("/*") || path.ends_with("/?") || path.contains("/[]");
    if count == 0 || !matches!(names.rest, "" | "/") || has_wildcard {
        return Err(Error::bad_request(format!(
            "The {what} {path:?} is invalid. Write it like /address/city, without wildcards."
        )));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_protect_slashes_and_spaces() {
        let cases: [(&str, &[&str]); 4] = [
            ("/a/b", &["a", "b"]),
            ("/ a /b/", &["a", "b"]),
            (r#"/"level' 1*()"/"le/vel2""#, &["level' 1*()", "le/vel2"]),
            (r#"/'level" 1'/é"#, &["level\" 1", "é"]),
        ];
        for (path, names) in cases {
            assert_eq!(segments(path).collect::<Vec<_>>(), names);
            assert_eq!(check(path, "path"), Ok(()));
        }
    }

    #[test]
    fn malformed_paths_are_refused() {
        for path in ["", "/", "a", "/a//b", "/\"a", "/\"a\"b", "/a/*", "/a/?", "/a/[]/b"] {
            assert_eq!(check(path, "path").unwrap_err().status, 400, "{path}");
        }
    }
}
