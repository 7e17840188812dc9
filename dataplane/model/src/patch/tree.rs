//! JSON text that can be edited along a path.

use std::borrow::Cow;

use crate::json;

pub const ABSENT: &str = "nothing is at the path";
const NO_PARENT: &str = "no object or array is at the path's parent";

/// A value that is divided only as far as a path has led into it.
pub enum Node<'a> {
    Text(Cow<'a, str>),
    Object(Vec<(Cow<'a, str>, Node<'a>)>),
    Array(Vec<Node<'a>>),
}

#[derive(Clone, Copy, PartialEq)]
pub enum InArray {
    Insert,
    Overwrite,
}

impl<'a> Node<'a> {
    pub fn text(json: &'a str) -> Node<'a> {
        Node::Text(Cow::Borrowed(json))
    }

    /// Reads a valid value off the front of `rest`. One pass divides it along the whole path, since a pass for each
    /// level would read a deep item a hundred times.
    fn read(rest: &mut &'a str, path: &[String]) -> Option<Node<'a>> {
        *rest = rest.trim_start();
        let (mut node, segment, deeper) = match (rest.bytes().next()?, path.split_first()) {
            (b'{', Some((segment, deeper))) => (Node::Object(Vec::new()), segment, deeper),
            (b'[', Some((segment, deeper))) => (Node::Array(Vec::new()), segment, deeper),
            _ => return json::take_value(rest).map(Node::text),
        };
        let index = parse_index(segment);
        let path_if = |leads_here: bool| if leads_here { deeper } else { &[] };
        *rest = &rest[1..];
        loop {
            *rest = rest.trim_start().trim_start_matches(',');
            if let Some(after) = rest.strip_prefix(['}', ']']) {
                *rest = after;
                return Some(node);
            }
            match &mut node {
                Node::Object(members) => {
                    let name = json::string(json::take_value(rest)?)?;
                    *rest = rest.trim_start().strip_prefix(':')?;
                    let value = Node::read(rest, path_if(name == *segment))?;
                    members.push((name, value));
                }
                Node::Array(elements) => elements.push(Node::read(rest, path_if(index == Some(elements.len())))?),
                Node::Text(_) => return None,
            }
        }
    }

    /// The child that the path's first segment names.
    fn child(&mut self, path: &[String]) -> Option<&mut Node<'a>> {
        if let Node::Text(Cow::Borrowed(mut text)) = *self {
            *self = Node::read(&mut text, path)?;
        }
        let segment = path.first()?;
        match self {
            Node::Object(members) => members.iter_mut().rev().find(|(name, _)| name == segment).map(|(_, node)| node),
            Node::Array(elements) => elements.get_mut(parse_index(segment)?),
            Node::Text(_) => None,
        }
    }

    pub fn get(&mut self, path: &[String]) -> Option<&mut Node<'a>> {
        (0..path.len()).try_fold(self, |node, depth| node.child(&path[depth..]))
    }

    /// The text at a path that leads through objects only.
    pub fn text_at(&mut self, path: &[String]) -> Option<String> {
        (self.depth_of_objects(path) == path.len()).then(|| Some(self.get(path)?.render(0)))?
    }

    /// The node that holds the end of the path, divided.
    fn parent<'p>(&mut self, path: &'p [String]) -> Option<(&mut Node<'a>, &'p String)> {
        let (last, parent) = path.split_last()?;
        self.get(path);
        Some((self.get(parent)?, last))
    }

    /// How many of the path's segments come before the first that indexes an array.
    pub fn depth_of_objects(&mut self, path: &[String]) -> usize {
        self.get(path);
        let mut node = self;
        for depth in 0..path.len() {
            if matches!(node, Node::Array(_)) {
                return depth;
            }
            let Some(child) = node.child(&path[depth..]) else { break };
            node = child;
        }
        path.len()
    }

    pub fn put(&mut self, path: &[String], value: Node<'a>, in_array: InArray) -> Result<(), &'static str> {
        let (parent, last) = self.parent(path).ok_or(NO_PARENT)?;
        match parent {
            Node::Object(members) => match members.iter_mut().rev().find(|(name, _)| name == last) {
                Some((_, present)) => *present = value,
                None => members.push((Cow::Owned(last.clone()), value)),
            },
            Node::Array(elements) => {
                let index = if last == "-" { Some(elements.len()) } else { parse_index(last) };
                let index = index.filter(|index| *index <= elements.len()).ok_or("the array has no such index")?;
                match elements.get_mut(index) {
                    Some(present) if in_array == InArray::Overwrite => *present = value,
                    _ => elements.insert(index, value),
                }
            }
            Node::Text(_) => return Err(NO_PARENT),
        }
        Ok(())
    }

    pub fn take(&mut self, path: &[String]) -> Result<Node<'a>, &'static str> {
        let (parent, last) = self.parent(path).ok_or(ABSENT)?;
        let taken = match parent {
            Node::Object(members) => members.extract_if(.., |(name, _)| name == last).last().map(|(_, node)| node),
            Node::Array(elements) => parse_index(last).filter(|at| *at < elements.len()).map(|at| elements.remove(at)),
            Node::Text(_) => None,
        };
        taken.ok_or(ABSENT)
    }

    pub fn render(&self, capacity: usize) -> String {
        let mut output = String::with_capacity(capacity);
        self.append_to(&mut output);
        output
    }

    fn append_to(&self, output: &mut String) {
        match self {
            Node::Text(text) => output.push_str(text),
            Node::Object(members) => {
                output.push('{');
                for (index, (name, value)) in members.iter().enumerate() {
                    output.extend([if index == 0 { "" } else { "," }, &json::quote(name), ":"]);
                    value.append_to(output);
                }
                output.push('}');
            }
            Node::Array(elements) => {
                output.push('[');
                for (index, element) in elements.iter().enumerate() {
                    output.push_str(if index == 0 { "" } else { "," });
                    element.append_to(output);
                }
                output.push(']');
            }
        }
    }
}

/// As JSON Pointer has it: digits, without a leading zero.
fn parse_index(segment: &str) -> Option<usize> {
    segment.parse().ok().filter(|index: &usize| index.to_string() == segment)
}
