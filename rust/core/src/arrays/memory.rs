//! Where the values lie. An array's elements follow each other, each with its lanes if it has them.

use super::routines::PARTIAL_SUMS;
use super::values::{Value, Work};
use super::view::{Key, View};
use crate::graph::data::{Data, Numbers, OVERRUN};
use crate::graph::map::Run;
use crate::graph::{Graph, Id};
use crate::looped::LINE;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Space {
    /// The first part of the frame.
    Heap,
    Constant(usize),
    Stream(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Place {
    pub space: Space,
    pub at: usize,
}

impl Place {
    pub fn heap(at: usize) -> Self {
        Self { space: Space::Heap, at }
    }

    pub fn after(self, numbers: usize) -> Self {
        Self { at: self.at + numbers, ..self }
    }
}

#[derive(Clone, Copy)]
struct Room {
    at: usize,
    len: usize,
    width: usize,
}

pub(super) struct Memory<'a> {
    pub values: &'a [Value],
    pub lanes: usize,
    /// Of the heap.
    pub len: usize,
    pub constants: Vec<Arc<Numbers>>,
    /// The single numbers that a new frame gets, and their places.
    pub numbers: Vec<(usize, f64)>,
    places: Vec<Option<Place>>,
    /// The room of each array that may be used again, and the room that is free.
    rooms: Vec<Option<Room>>,
    free: Vec<Room>,
    /// The place and the length of some zeros.
    zeros: (usize, usize),
    ones: Option<usize>,
}

impl<'a> Memory<'a> {
    pub fn new(values: &'a [Value], lanes: usize) -> Self {
        Self {
            values,
            lanes,
            len: 0,
            constants: Vec::new(),
            numbers: Vec::new(),
            places: vec![None; values.len()],
            rooms: vec![None; values.len()],
            free: Vec::new(),
            zeros: (0, 0),
            ones: None,
        }
    }

    /// The numbers in one element of a value.
    pub fn width(&self, key: Key) -> usize {
        if self.values[key].varying { self.lanes } else { 1 }
    }

    pub fn reserve(&mut self, len: usize) -> usize {
        self.len += len;
        self.len - len
    }

    /// Room that starts on a cache line, with spare elements of `width` numbers on both sides.
    pub fn reserve_array(&mut self, len: usize, width: usize) -> usize {
        self.len = (self.len + OVERRUN * width).next_multiple_of(LINE);
        self.reserve(len + OVERRUN * width)
    }

    /// Gives a value the next numbers for good.
    pub fn pin(&mut self, key: Key) -> usize {
        let at = self.reserve(self.values[key].len * self.width(key));
        self.places[key] = Some(Place::heap(at));
        at
    }

    /// Finds room for a value. The room that was freed last is the likeliest to be in the cache.
    pub fn allocate(&mut self, key: Key) {
        let (value, width) = (&self.values[key], self.width(key));
        if let Some(core) = value.core() {
            let at = self.place(core).at - value.args[0].len() * width;
            return self.places[key] = Some(Place::heap(at));
        }
        if value.len == 1 {
            self.pin(key);
            return;
        }
        // Arrays that differ by a few elements get the same room.
        let len = value.len.next_multiple_of(OVERRUN) * width;
        let fits = |room: &Room| room.width == width && (len..2 * len).contains(&room.len);
        let room = match self.free.iter().rposition(fits) {
            Some(index) => self.free.remove(index),
            None => Room { at: self.reserve_array(len, width), len, width },
        };
        (self.places[key], self.rooms[key]) = (Some(Place::heap(room.at)), Some(room));
    }

    /// Returns whether the `old` value still had its room.
    pub fn hand_over(&mut self, old: Key, new: Key) -> bool {
        (self.rooms[new], self.places[new]) = (self.rooms[old].take(), self.places[old]);
        self.rooms[new].is_some()
    }

    pub fn release(&mut self, key: Key) {
        self.free.extend(self.rooms[key].take());
    }

    /// The node for a view that generated code can hold itself: one number, or a whole table.
    pub fn constant(&self, view: &View, is_table: bool, graph: &mut Graph) -> Option<Id> {
        let key = view.keys().next().filter(|_| view.0.len() == 1)?;
        match &self.values[key].work {
            &Work::Number(value) => Some(graph.constant(value)),
            Work::Numbers(numbers) if is_table && view.len() == numbers.values().len() => {
                Some(graph.data(Data::Numbers(numbers.clone())))
            }
            _ => None,
        }
    }

    /// A vector with ones in its first `count` lanes, and zeros in the others.
    pub fn first_lanes(&mut self, count: usize) -> Place {
        let ones = self.ones.unwrap_or_else(|| {
            let at = self.reserve(2 * PARTIAL_SUMS);
            self.numbers.extend((at..at + PARTIAL_SUMS).map(|at| (at, 1.0)));
            at
        });
        Place::heap(*self.ones.insert(ones) + PARTIAL_SUMS - count)
    }

    pub fn place(&mut self, key: Key) -> Place {
        let place = match (self.places[key], &self.values[key].work) {
            (Some(place), _) => place,
            (None, &Work::Number(value)) => {
                let at = self.reserve(1);
                self.numbers.push((at, value));
                Place::heap(at)
            }
            (None, Work::Numbers(numbers)) => {
                self.constants.push(numbers.clone());
                Place { space: Space::Constant(self.constants.len() - 1), at: 0 }
            }
            _ => unreachable!("a value is read before it is computed"),
        };
        *self.places[key].insert(place)
    }

    /// Where a stretch starts. A hole is read as elements of `width` numbers.
    pub fn start(&mut self, (key, run): (Key, Run), width: usize) -> Place {
        let Some(start) = run.start else {
            if self.zeros.1 < run.len * width {
                self.zeros = (self.reserve_array(run.len * width, 1), run.len * width);
            }
            return Place::heap(self.zeros.0);
        };
        self.place(key).after(start * self.width(key))
    }
}
