//! Finding the route of a path, in a time that does not grow with the number of routes.

use std::cmp::Reverse;

use http::Method;

use super::path::{PathSegment, fold_case, lenient_reading};
use super::pattern::{Segment, values_between};
use super::route::Route;
use crate::digest::FastMap;

/// A target's routes, in a tree of their segments.
pub struct Router {
    routes: Vec<Route>,
    root: Node,
    has_one_price: bool,
}

/// Its texts are in folded case, and its numbers are those of routes.
#[derive(Default)]
struct Node {
    literals: FastMap<String, Node>,
    /// By the texts around their parameters. The one with the most text is first.
    templates: Vec<(Vec<String>, Node)>,
    ending_here: Vec<usize>,
    wildcards: Vec<usize>,
}

impl Node {
    fn insert(&mut self, segments: &[Segment], route: usize) {
        match segments.split_first() {
            None => self.ending_here.push(route),
            Some((Segment::Wildcard, _)) => self.wildcards.push(route),
            Some((Segment::Literal(word), rest)) => {
                self.literals.entry(fold_case(word).into_owned()).or_default().insert(rest, route);
            }
            Some((Segment::Template(template), rest)) => {
                let texts: Vec<_> = template.texts.iter().map(|text| fold_case(text).into_owned()).collect();
                let index = self.templates.iter().position(|(own, _)| *own == texts).unwrap_or_else(|| {
                    self.templates.push((texts, Self::default()));
                    self.templates.len() - 1
                });
                self.templates[index].1.insert(rest, route);
                self.templates
                    .sort_by_key(|(texts, _)| Reverse(texts.iter().map(String::len).sum::<usize>()));
            }
        }
    }

    /// Offers `accept` each route that resembles `words`. From the left, plain text comes before a parameter, and
    /// a parameter before a wildcard.
    fn find<T>(&self, words: &[&str], accept: &impl Fn(usize) -> Option<T>) -> Option<T> {
        let Some((word, rest)) = words.split_first() else {
            return self.ending_here.iter().copied().find_map(accept);
        };
        let word = fold_case(word);
        let templates = self.templates.iter().filter(|(texts, _)| values_between(texts, &word).is_some());
        let mut children = self.literals.get(&*word).into_iter().chain(templates.map(|(_, child)| child));
        children
            .find_map(|child| child.find(rest, accept))
            .or_else(|| self.wildcards.iter().copied().find_map(accept))
    }
}

impl Router {
    pub fn new(routes: Vec<Route>) -> Self {
        let mut root = Node::default();
        // On one path, a named method comes before `*`.
        let mut in_order: Vec<_> = routes.iter().enumerate().collect();
        in_order.sort_by_key(|(_, route)| route.method.is_none());
        for (index, route) in in_order {
            root.insert(&route.pattern.0, index);
        }
        let has_one_price = routes
            .windows(2)
            .all(|pair| pair[0].pricing == pair[1].pricing && pair[0].metering == pair[1].metering);
        Self { routes, root, has_one_price }
    }

    pub fn all(&self) -> &[Route] {
        &self.routes
    }

    /// Whether another method could reach a route that is not listed, or one that has another price.
    pub(super) fn method_matters_for(&self, route: &Route) -> bool {
        route.method.is_some() || !self.has_one_price
    }

    /// The route's number, and the path to send.
    pub(super) fn find(&self, method: &Method, segments: &[PathSegment<'_>]) -> Option<(usize, String)> {
        let words: Vec<&str> = segments.iter().map(|segment| &*segment.text).collect();
        let (index, path) = self.root.find(&words, &|index| {
            let route = Some(&self.routes[index]).filter(|route| route.takes(method))?;
            Some((index, route.pattern.fill(segments, route.is_unshared())?))
        })?;
        let lenient = lenient_reading(segments)?;
        let is_fair = self.has_one_price || !self.could_be_dearer(index, method, &words, &lenient);
        is_fair.then_some((index, path))
    }

    /// Whether some upstream would take this path for a route that costs more than route `index`. Many ignore
    /// letter case, a final slash or a suffix such as `.json`, and answer `HEAD` by running their `GET`.
    fn could_be_dearer(&self, index: usize, method: &Method, words: &[&str], lenient: &[String]) -> bool {
        let own = &self.routes[index];
        // A path that is all the operator's own text means what the operator listed.
        if own.method.is_some() && own.pattern.0.iter().all(|segment| matches!(segment, Segment::Literal(_)))
        {
            return false;
        }
        // To a server that reads its target as a URL, what follows `//` is a host, and the path begins after that.
        if matches!(words, ["", _, ..]) || words.first().is_some_and(|first| first.starts_with('\\')) {
            return true;
        }
        let mut readings = vec![words.to_vec()];
        let merged = words.iter().copied().filter(|word| !word.is_empty()).collect::<Vec<_>>();
        for plain in [merged, lenient.iter().map(String::as_str).collect()] {
            let mut without_suffix = plain.clone();
            if let Some(last) = without_suffix.last_mut() {
                *last = last.rsplit_once('.').map_or(*last, |(stem, _)| stem);
            }
            readings.extend([[&plain[..], &[""]].concat(), without_suffix, plain]);
        }
        let runs_get = *method == Method::HEAD && own.method.is_none();
        let methods = [Some(method), runs_get.then_some(&Method::GET)];
        let is_dearer = |reading: &[&str], method: &Method| {
            let other =
                self.root.find(reading, &|other| Some(&self.routes[other]).filter(|it| it.takes(method)));
            // No upstream loosens a path that matches one route, only to reach a wider one such as a wildcard.
            other.is_some_and(|other| {
                other.may_cost_more_than(own)
                    && (reading == words || !other.pattern.is_wider_than(&own.pattern))
            })
        };
        readings.iter().any(|reading| methods.into_iter().flatten().any(|method| is_dearer(reading, method)))
    }
}
