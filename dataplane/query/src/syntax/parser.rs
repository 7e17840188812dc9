//! Builds the tree of a query by recursive descent, with precedence climbing for the operators.
//!
//! Both the descent and the tree are bounded by [`HEIGHT_MAX`], so nothing that walks the tree can overflow the stack.

use std::sync::Arc;

use orrery_model::Error;

use super::lexer::{self, Class, Token};
use super::tree::{
    Arithmetic, Comparison, Count, Expr, Kind, Offset, Operator, Query, Selection, SortKey, Source, SubqueryKind,
};
use crate::Result;
use crate::limits::{HEIGHT_MAX, OPENINGS_MAX, SUBQUERY_HEIGHT};
use crate::value::Value;

pub fn parse(text: &str) -> Result<Query> {
    let mut parser = Parser::new(text)?;
    let query = parser.query()?;
    parser.end().map(|()| *query)
}

/// A patch's condition: a query without its SELECT clause.
pub fn parse_condition(text: &str) -> Result<Query> {
    let mut parser = Parser::new(text)?;
    let mut query = blank(Selection::Value(Expr::new(Kind::Literal(Value::Null), Vec::new(), Offset(0))));
    if !parser.is("FROM") {
        return Err(parser.expected("FROM, as in \"FROM c WHERE c.stock > 0\""));
    }
    parser.sources_and_filter(&mut query)?;
    parser.end().map(|()| *query)
}

/// These cannot name a source or a column. After a dot, any word is a property.
const RESERVED: [&str; 29] = [
    "AND",
    "ARRAY",
    "AS",
    "ASC",
    "BETWEEN",
    "BY",
    "DESC",
    "DISTINCT",
    "ESCAPE",
    "EXISTS",
    "FALSE",
    "FROM",
    "GROUP",
    "HAVING",
    "IN",
    "JOIN",
    "LIKE",
    "LIMIT",
    "NOT",
    "NULL",
    "OFFSET",
    "OR",
    "ORDER",
    "SELECT",
    "TOP",
    "TRUE",
    "UNDEFINED",
    "VALUE",
    "WHERE",
];

/// How tightly operators bind.
mod level {
    pub const ANY: u8 = 0;
    pub const PREDICATE: u8 = 5;
    pub const BITWISE: u8 = 7;
    pub const UNARY: u8 = 13;
}

pub(super) const INFIX: [(&str, Operator, u8); 26] = [
    ("?", Operator::Conditional, 1),
    ("??", Operator::Coalesce, 2),
    ("OR", Operator::Or, 3),
    ("AND", Operator::And, 4),
    ("=", Operator::Compare(Comparison::Equal), level::PREDICATE),
    ("!=", Operator::Compare(Comparison::NotEqual), level::PREDICATE),
    ("<>", Operator::Compare(Comparison::NotEqual), level::PREDICATE),
    ("IN", Operator::In, level::PREDICATE),
    ("LIKE", Operator::Like, level::PREDICATE),
    ("BETWEEN", Operator::Between, level::PREDICATE),
    ("<", Operator::Compare(Comparison::Less), 6),
    ("<=", Operator::Compare(Comparison::LessOrEqual), 6),
    (">", Operator::Compare(Comparison::Greater), 6),
    (">=", Operator::Compare(Comparison::GreaterOrEqual), 6),
    ("|", Operator::Arithmetic(Arithmetic::BitOr), level::BITWISE),
    ("^", Operator::Arithmetic(Arithmetic::BitXor), 8),
    ("&", Operator::Arithmetic(Arithmetic::BitAnd), 9),
    ("<<", Operator::Arithmetic(Arithmetic::ShiftLeft), 10),
    (">>", Operator::Arithmetic(Arithmetic::ShiftRight), 10),
    (">>>", Operator::Arithmetic(Arithmetic::ShiftRightUnsigned), 10),
    ("+", Operator::Arithmetic(Arithmetic::Add), 11),
    ("-", Operator::Arithmetic(Arithmetic::Subtract), 11),
    ("||", Operator::Concatenate, 11),
    ("*", Operator::Arithmetic(Arithmetic::Multiply), 12),
    ("/", Operator::Arithmetic(Arithmetic::Divide), 12),
    ("%", Operator::Arithmetic(Arithmetic::Remainder), 12),
];

pub(super) const PREFIX: [(&str, Operator, u8); 4] = [
    ("NOT", Operator::Not, level::PREDICATE),
    ("-", Operator::Negate, level::UNARY),
    ("+", Operator::Plus, level::UNARY),
    ("~", Operator::BitNot, level::UNARY),
];

struct Parser<'a> {
    text: &'a str,
    tokens: Vec<Token<'a>>,
    next: usize,
    depth: usize,
}

fn blank(selection: Selection) -> Box<Query> {
    Box::new(Query {
        distinct: false,
        top: None,
        selection,
        sources: Vec::new(),
        filter: None,
        group_by: Vec::new(),
        order_by: Vec::new(),
        offset_limit: None,
    })
}

// Tokens.
impl<'a> Parser<'a> {
    fn new(text: &'a str) -> Result<Parser<'a>> {
        Ok(Parser { text, tokens: lexer::tokens(text)?, next: 0, depth: 0 })
    }

    fn ahead(&self, distance: usize) -> &Token<'a> {
        &self.tokens[(self.next + distance).min(self.tokens.len() - 1)]
    }

    fn at(&self) -> Offset {
        self.ahead(0).at
    }

    /// A string's text includes its quotes, so it is never taken for a keyword or symbol.
    fn is_ahead(&self, distance: usize, text: &str) -> bool {
        self.ahead(distance).text.eq_ignore_ascii_case(text)
    }

    fn is(&self, text: &str) -> bool {
        self.is_ahead(0, text)
    }

    fn take(&mut self, text: &str) -> bool {
        let found = self.is(text);
        self.next += usize::from(found);
        found
    }

    fn expect(&mut self, text: &str) -> Result<()> {
        if self.take(text) { Ok(()) } else { Err(self.expected(&format!("'{text}'"))) }
    }

    fn expected(&self, what: &str) -> Error {
        let token = self.ahead(0);
        let found = match token.class {
            Class::End => "the end of the query".into(),
            _ => format!("'{}'", token.text.chars().take(40).collect::<String>()),
        };
        token.at.error(self.text, "Syntax error", format_args!("expected {what}, found {found}"))
    }

    fn end(&mut self) -> Result<()> {
        self.take(";");
        match self.ahead(0).class {
            Class::End => Ok(()),
            _ => Err(self.expected("an operator, the next clause or the end of the query")),
        }
    }

    fn word(&mut self, what: &str) -> Result<Arc<str>> {
        if self.ahead(0).class != Class::Word {
            return Err(self.expected(what));
        }
        self.next += 1;
        Ok(self.tokens[self.next - 1].text.into())
    }

    fn is_name(&self) -> bool {
        self.ahead(0).class == Class::Word && !RESERVED.iter().any(|word| self.is(word))
    }

    fn name(&mut self, what: &str) -> Result<Arc<str>> {
        if self.is_name() { self.word(what) } else { Err(self.expected(what)) }
    }

    fn too_deep(&self) -> Error {
        let message = format_args!("the query nests deeper than {HEIGHT_MAX} levels, or chains as many operators");
        self.at().error(self.text, "Limit passed", message)
    }

    fn descend(&mut self, levels: usize) -> Result<()> {
        self.depth += levels;
        if self.depth > HEIGHT_MAX { Err(self.too_deep()) } else { Ok(()) }
    }

    fn node(&self, kind: Kind, args: Vec<Expr>, at: Offset) -> Result<Expr> {
        let expr = Expr::new(kind, args, at);
        if expr.height > HEIGHT_MAX { Err(self.too_deep()) } else { Ok(expr) }
    }

    fn separated<T>(&mut self, separator: &str, element: fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut elements = Vec::new();
        loop {
            elements.push(element(self)?);
            if !self.take(separator) {
                return Ok(elements);
            }
        }
    }

    /// What follows an opening bracket.
    fn enclosed<T>(&mut self, closing: &str, element: fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let elements = if self.is(closing) { Vec::new() } else { self.separated(",", element)? };
        if self.take(closing) { Ok(elements) } else { Err(self.expected(&format!("',' or '{closing}'"))) }
    }
}

// Clauses.
impl Parser<'_> {
    fn query(&mut self) -> Result<Box<Query>> {
        self.expect("SELECT")?;
        let distinct = self.take("DISTINCT");
        let top = if self.take("TOP") { Some(self.count()?) } else { None };
        let distinct = distinct || self.take("DISTINCT");
        let mut query = blank(self.selection()?);
        (query.distinct, query.top) = (distinct, top);
        self.sources_and_filter(&mut query)?;
        if self.take("GROUP") {
            self.expect("BY")?;
            query.group_by = self.separated(",", Self::expression)?;
        }
        if self.take("ORDER") {
            self.expect("BY")?;
            query.order_by = self.separated(",", Self::sort_key)?;
        }
        if self.take("OFFSET") {
            let offset = self.count()?;
            self.expect("LIMIT")?;
            query.offset_limit = Some((offset, self.count()?));
        }
        Ok(query)
    }

    fn selection(&mut self) -> Result<Selection> {
        let at = self.at();
        if self.take("*") {
            Ok(Selection::Star(at))
        } else if self.take("VALUE") {
            self.expression().map(Selection::Value)
        } else {
            self.separated(",", |parser| Ok((parser.expression()?, parser.alias()?))).map(Selection::List)
        }
    }

    fn alias(&mut self) -> Result<Option<Arc<str>>> {
        if self.take("AS") || self.is_name() { self.name("an alias that is not a keyword").map(Some) } else { Ok(None) }
    }

    fn sources_and_filter(&mut self, query: &mut Query) -> Result<()> {
        if self.take("FROM") {
            query.sources = self.separated("JOIN", Self::source)?;
        }
        if self.take("WHERE") {
            query.filter = Some(self.expression()?);
        }
        Ok(())
    }

    fn source(&mut self) -> Result<Source> {
        if self.is_name() && self.is_ahead(1, "IN") {
            let alias = Some(self.word("a name")?);
            self.next += 1;
            return Ok(Source { alias, from: self.collection()?, elements: true });
        }
        let from = self.collection()?;
        Ok(Source { alias: self.alias()?, from, elements: false })
    }

    fn collection(&mut self) -> Result<Expr> {
        let at = self.at();
        if self.is("(") {
            return self.subquery(SubqueryKind::Scalar, at);
        }
        let name = self.name("a name or a subquery")?;
        self.path(Expr::new(Kind::Name(name), Vec::new(), at))
    }

    fn subquery(&mut self, kind: SubqueryKind, at: Offset) -> Result<Expr> {
        self.expect("(")?;
        self.descend(SUBQUERY_HEIGHT)?;
        let query = self.query()?;
        self.depth -= SUBQUERY_HEIGHT;
        self.expect(")")?;
        self.node(Kind::Subquery(kind, query), Vec::new(), at)
    }

    fn sort_key(&mut self) -> Result<SortKey> {
        if self.is("RANK") && self.ahead(1).class == Class::Word && self.is_ahead(2, "(") {
            return Err(self.at().error(self.text, "Not supported", "ORDER BY RANK, and full-text ranking in general"));
        }
        let expr = self.expression()?;
        let descending = if self.take("DESC") { Some(true) } else { self.take("ASC").then_some(false) };
        Ok(SortKey { expr, descending })
    }

    fn count(&mut self) -> Result<Count> {
        match self.ahead(0).class {
            Class::Parameter | Class::Literal(Value::Number(_)) => self.atom(),
            _ => Err(self.expected("a whole number that is not negative, or a parameter")),
        }
    }
}

// Expressions.
impl Parser<'_> {
    fn expression(&mut self) -> Result<Expr> {
        self.operation(level::ANY)
    }

    /// An expression whose operators bind at least as tightly as `level`. Parentheses that open together are closed
    /// in a loop: `((a OR b) OR c)` is how generated queries write a chain.
    fn operation(&mut self, level: u8) -> Result<Expr> {
        self.descend(1)?;
        let mut openings = 0;
        while !self.is_ahead(1, "SELECT") && self.take("(") {
            openings += 1;
            if openings > OPENINGS_MAX {
                return Err(self.too_deep());
            }
        }
        let mut left = self.operand()?;
        for _ in 0..openings {
            left = self.infixes(left, level::ANY)?;
            self.expect(")")?;
            left = self.path(left)?;
        }
        let whole = self.infixes(left, level);
        self.depth -= 1;
        whole
    }

    fn operand(&mut self) -> Result<Expr> {
        let at = self.at();
        if let Some(&(_, operator, level)) = PREFIX.iter().find(|(text, ..)| self.is(text)) {
            self.next += 1;
            let operand = self.operation(level)?;
            return self.node(Kind::Operator(operator), vec![operand], at);
        }
        let primary = self.primary(at)?;
        self.path(primary)
    }

    fn infixes(&mut self, mut left: Expr, level_min: u8) -> Result<Expr> {
        loop {
            let negated = self.is("NOT") && ["IN", "LIKE", "BETWEEN"].iter().any(|word| self.is_ahead(1, word));
            let found = INFIX.iter().find(|(text, ..)| self.is_ahead(usize::from(negated), text));
            let Some(&(_, operator, level)) = found.filter(|(.., level)| *level >= level_min) else { return Ok(left) };
            self.next += 1 + usize::from(negated);
            let rest = self.right_operands(operator, level)?;
            left = self.joined(left, operator, rest, negated)?;
        }
    }

    fn right_operands(&mut self, operator: Operator, level: u8) -> Result<Vec<Expr>> {
        let (separator, level) = match operator {
            Operator::In => {
                self.expect("(")?;
                return if self.is(")") {
                    Err(self.expected("an expression"))
                } else {
                    self.enclosed(")", Self::expression)
                };
            }
            Operator::Conditional => (Some(":"), level::ANY),
            Operator::Between => (Some("AND"), level::BITWISE),
            _ => (None, level + 1),
        };
        let mut operands = vec![self.operation(level)?];
        if let Some(separator) = separator.or((operator == Operator::Like && self.is("ESCAPE")).then_some("ESCAPE")) {
            self.expect(separator)?;
            operands.push(self.operation(level)?);
        }
        Ok(operands)
    }

    fn joined(&self, mut left: Expr, operator: Operator, mut rest: Vec<Expr>, negated: bool) -> Result<Expr> {
        let (kind, at) = (Kind::Operator(operator), left.at);
        if matches!(operator, Operator::And | Operator::Or) && left.kind == kind {
            left.height = rest.iter().map(|operand| operand.height + 1).fold(left.height, usize::max);
            left.args.append(&mut rest);
            return if left.height > HEIGHT_MAX { Err(self.too_deep()) } else { Ok(left) };
        }
        rest.insert(0, left);
        let joined = self.node(kind, rest, at)?;
        if negated { self.node(Kind::Operator(Operator::Not), vec![joined], at) } else { Ok(joined) }
    }

    fn path(&mut self, mut base: Expr) -> Result<Expr> {
        loop {
            let at = base.at;
            if self.take(".") {
                let name = self.word("a property's name")?;
                base = self.node(Kind::Member(name), vec![base], at)?;
            } else if self.take("[") {
                let index = self.expression()?;
                self.expect("]")?;
                base = self.node(Kind::Operator(Operator::Index), vec![base, index], at)?;
            } else {
                return Ok(base);
            }
        }
    }

    fn primary(&mut self, at: Offset) -> Result<Expr> {
        if let Some(kind) = self.subquery_start() {
            return self.subquery(kind, at);
        }
        if self.take("{") {
            return self.object(at);
        }
        let Some((kind, closing)) = self.list_start()? else { return self.atom() };
        let args = self.enclosed(closing, Self::expression)?;
        self.node(kind, args, at)
    }

    fn subquery_start(&mut self) -> Option<SubqueryKind> {
        if self.take("EXISTS") {
            Some(SubqueryKind::Exists)
        } else if self.take("ARRAY") {
            Some(SubqueryKind::Array)
        } else {
            self.is("(").then_some(SubqueryKind::Scalar)
        }
    }

    /// Takes the start of an array or a call, up to its opening bracket.
    fn list_start(&mut self) -> Result<Option<(Kind, &'static str)>> {
        if self.take("[") {
            return Ok(Some((Kind::Operator(Operator::Array), "]")));
        }
        let kind = if self.is("udf") && self.is_ahead(1, ".") && self.is_ahead(3, "(") {
            self.next += 2;
            Kind::Udf(self.word("a function's name")?)
        } else if self.is_ahead(1, "(") && self.is_name() {
            Kind::Call(self.word("a function's name")?)
        } else {
            return Ok(None);
        };
        self.next += 1;
        Ok(Some((kind, ")")))
    }

    fn object(&mut self, at: Offset) -> Result<Expr> {
        let members = self.enclosed("}", |parser| Ok((parser.member_name()?, parser.expression()?)))?;
        let (names, values) = members.into_iter().unzip();
        self.node(Kind::Object(names), values, at)
    }

    fn member_name(&mut self) -> Result<Arc<str>> {
        let name = match self.ahead(0).class.clone() {
            Class::Literal(Value::String(name)) => {
                self.next += 1;
                name
            }
            _ => self.word("a property's name")?,
        };
        self.expect(":").map(|()| name)
    }

    fn atom(&mut self) -> Result<Expr> {
        let token = self.ahead(0);
        let kind = match &token.class {
            Class::Literal(value) => Kind::Literal(value.clone()),
            Class::Parameter => Kind::Parameter(token.text.into()),
            _ if self.is("true") || self.is("false") => Kind::Literal(self.is("true").into()),
            _ if self.is("null") => Kind::Literal(Value::Null),
            _ if self.is("undefined") => Kind::Literal(Value::Undefined),
            _ if token.text == "NaN" => Kind::Literal(f64::NAN.into()),
            _ if token.text == "Infinity" => Kind::Literal(f64::INFINITY.into()),
            _ if self.is_name() => Kind::Name(token.text.into()),
            _ => return Err(self.expected("an expression")),
        };
        let atom = Expr::new(kind, Vec::new(), token.at);
        self.next += 1;
        Ok(atom)
    }
}
