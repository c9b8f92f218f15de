//! Where the values lie. An array's elements follow each other, each with its lanes if it has them.

use super::values::{Value, Work};
use super::view::Key;
use crate::graph::data::{Numbers, OVERRUN};
use crate::graph::map::Run;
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

pub(super) struct Memory<'a> {
    pub values: &'a [Value],
    pub lanes: usize,
    /// Of the heap.
    pub len: usize,
    pub constants: Vec<Arc<Numbers>>,
    /// The single numbers that a new frame gets, and their places.
    pub numbers: Vec<(usize, f64)>,
    places: Vec<Option<Place>>,
    /// The room of each array that may be used again, and the room that is free: place and length.
    rooms: Vec<usize>,
    free: Vec<(usize, usize)>,
    zeros: (usize, usize),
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
            rooms: vec![0; values.len()],
            free: Vec::new(),
            zeros: (0, 0),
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

    /// Room that starts on a cache line, and that a loop may overrun.
    pub fn reserve_array(&mut self, len: usize) -> usize {
        self.len = self.len.next_multiple_of(LINE);
        self.reserve(len + OVERRUN)
    }

    /// Gives a value the next numbers for good.
    pub fn pin(&mut self, key: Key) -> usize {
        let at = self.reserve(self.values[key].len * self.width(key));
        self.places[key] = Some(Place::heap(at));
        at
    }

    /// Finds room for a value. The room that was freed last is the likeliest to be in the cache.
    pub fn allocate(&mut self, key: Key) -> Place {
        let len = self.values[key].len * self.width(key);
        if self.values[key].len == 1 {
            return Place::heap(self.pin(key));
        }
        let fitting = self.free.iter().rposition(|&(_, room)| (len..2 * len).contains(&room));
        let (at, room) = match fitting {
            Some(index) => self.free.remove(index),
            // Arrays that differ by a few elements get the same room.
            None => (self.reserve_array(len.next_multiple_of(LINE)), len.next_multiple_of(LINE)),
        };
        (self.places[key], self.rooms[key]) = (Some(Place::heap(at)), room);
        Place::heap(at)
    }

    pub fn release(&mut self, key: Key) {
        if let (Some(place), room @ 1..) = (self.places[key], std::mem::take(&mut self.rooms[key]))
        {
            self.free.push((place.at, room));
        }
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
                self.zeros = (self.reserve_array(run.len * width), run.len * width);
            }
            return Place::heap(self.zeros.0);
        };
        self.place(key).after(start * self.width(key))
    }
}
