//! Assigns registers in one pass over the loop body. When they run out, the value whose next use
//! is farthest away goes to memory (Belady's rule).

use super::encode::{Assembly, Place, Reg};
use crate::backend::library_code;
use crate::tape::program::{Body, Write};
use crate::tape::{Prim, Ref, Value};

/// Registers that carried values leave free for temporaries.
const TEMPORARIES: usize = 6;

/// Returns the code and the length of frame that it needs.
pub(super) fn translate(body: &Body, assembly: Assembly) -> (Assembly, usize) {
    let mut allocator = Allocator::new(body, assembly);
    allocator.whole_loop();
    (allocator.out, allocator.frame_len)
}

/// Where a value must be when the turn ends.
#[derive(Clone, Copy)]
struct Successor {
    of: Ref,
    slot: usize,
    reg: Option<Reg>,
}

struct Allocator<'a> {
    body: &'a Body,
    out: Assembly,
    /// The positions at which each value is still to be used, the next one last.
    uses: Vec<Vec<usize>>,
    reg_of: Vec<Option<Reg>>,
    /// Where in memory each value has a copy.
    home: Vec<Option<Place>>,
    successors: Vec<Option<Successor>>,
    /// The copies from which lanes are read. They are never reused.
    lane_slots: Vec<Option<usize>>,
    holder: Vec<Option<Ref>>,
    /// A bit for each register that the current instruction needs.
    locked: u32,
    first_spill: usize,
    free_spills: Vec<usize>,
    frame_len: usize,
}

impl<'a> Allocator<'a> {
    fn new(body: &'a Body, out: Assembly) -> Self {
        let count = body.values.len();
        let mut uses = vec![Vec::new(); count];
        let mut successors = vec![None; count];
        for (position, &(old, new)) in body.updates.iter().enumerate() {
            if let Value::Carried(slot) = body.values[old] {
                let reg = (position + TEMPORARIES < out.registers()).then_some(position);
                successors[new] = Some(Successor { of: old, slot, reg });
                uses[new].push(count);
            }
        }
        for (position, value) in body.values.iter().enumerate().rev() {
            value.args().iter().for_each(|&arg| uses[arg].push(position));
        }
        let home = body.values.iter().map(|value| match *value {
            Value::Fixed(slot) | Value::Carried(slot) => Some(Place::Frame(slot)),
            Value::Load { stream, offset, splat } => Some(Place::Stream { stream, offset, splat }),
            _ => None,
        });
        let first_spill = body.scratch + (3 + out.registers()) * body.width;
        Self {
            body,
            uses,
            reg_of: vec![None; count],
            home: home.collect(),
            successors,
            lane_slots: vec![None; count],
            holder: vec![None; out.registers()],
            locked: 0,
            first_spill,
            free_spills: Vec::new(),
            frame_len: first_spill,
            out,
        }
    }

    fn whole_loop(&mut self) {
        let body = self.body;
        let is_call = |v: &Value| matches!(v, Value::Apply(Prim::Call(_) | Prim::Patch(_), _));
        if body.values.iter().any(is_call) {
            self.out.library_routine(body.scratch);
        }
        self.out.enter();
        let carried: Vec<Successor> = self.successors.iter().flatten().copied().collect();
        for &Successor { of, slot, reg } in &carried {
            if let Some(reg) = reg {
                self.out.load(reg, Place::Frame(slot));
                self.home[of] = None;
                self.assign(of, reg);
            }
        }
        let start = self.out.start_loop();
        let mut writes = body.writes.clone();
        writes.sort_by_key(|write| write.value);
        let mut writes = writes.into_iter().peekable();
        // Inputs are written first: a carried one is not kept until its place in the order.
        for write in writes.clone().filter(|w| body.values[w.value].args().is_empty()) {
            self.write(write);
        }
        carried.iter().for_each(|successor| self.release_if_dead(successor.of));
        for (position, &value) in body.values.iter().enumerate() {
            self.locked = 0;
            if let Value::Apply(Prim::Lane(lane), [vector, ..]) = value {
                self.lane(position, vector, lane.into());
            } else if let Value::Apply(prim, args) = value {
                let reg = self.primitive(position, prim, args);
                value.args().iter().for_each(|&arg| self.used(arg));
                self.assign(position, reg);
                if body.exit == Some(position) {
                    self.out.exit_if_set(reg);
                }
            }
            while let Some(write) = writes.next_if(|write| write.value == position) {
                if !value.args().is_empty() {
                    self.write(write);
                }
            }
            self.hand_over_early(position);
            if !value.args().is_empty() {
                self.release_if_dead(position);
            }
        }
        self.hand_over();
        self.out.end_loop(start, &body.strides);
        for &Successor { slot, reg, .. } in &carried {
            if let Some(reg) = reg {
                self.out.store(Place::Frame(slot), reg);
            }
        }
        self.out.leave();
    }

    fn write(&mut self, write: Write) {
        self.locked = 0;
        let reg = self.in_register(write.value);
        let Write { stream, offset, scalar: splat, .. } = write;
        self.out.store(Place::Stream { stream, offset, splat }, reg);
    }

    /// Takes a lane through memory, from where its users broadcast it for free.
    fn lane(&mut self, position: usize, vector: Ref, lane: usize) {
        let slot = self.lane_slots[vector].unwrap_or_else(|| {
            let (slot, reg) = (self.new_slot(), self.in_register(vector));
            self.out.store(Place::Frame(slot), reg);
            slot
        });
        self.lane_slots[vector] = Some(slot);
        self.home[position] = Some(Place::Splat(slot + lane));
        self.used(vector);
    }

    fn new_slot(&mut self) -> usize {
        self.frame_len += self.body.width;
        self.frame_len - self.body.width
    }

    /// Stores a successor that is carried in memory, if its predecessor is no longer needed.
    fn hand_over_early(&mut self, value: Ref) {
        if let (Some(Successor { of, slot, reg: None }), Some(reg)) =
            (self.successors[value], self.reg_of[value])
            && self.uses[of].is_empty()
        {
            self.out.store(Place::Frame(slot), reg);
            self.home[value] = Some(Place::Frame(slot));
            self.successors[value] = None;
            self.uses[value].remove(0);
        }
    }

    /// Moves every successor to where the next turn expects it.
    fn hand_over(&mut self) {
        let mut moves: Vec<(Reg, Ref)> = Vec::new();
        for value in 0..self.successors.len() {
            match self.successors[value] {
                Some(Successor { reg: Some(reg), .. }) => moves.push((reg, value)),
                Some(Successor { slot, .. }) => {
                    self.locked = 0;
                    let reg = self.in_register(value);
                    self.out.store(Place::Frame(slot), reg);
                    self.used(value);
                }
                None => {}
            }
        }
        let mut moves: Vec<_> =
            moves.iter().map(|&(reg, value)| (reg, self.place(value))).collect();
        moves.retain(|&(target, from)| from != Place::Reg(target));
        while !moves.is_empty() {
            let is_read = |reg: Reg| moves.iter().any(|&(_, from)| from == Place::Reg(reg));
            if let Some(ready) = moves.iter().position(|&(target, _)| !is_read(target)) {
                let (target, from) = moves.swap_remove(ready);
                self.out.load(target, from);
            } else {
                // Only cycles among carried registers are left, so the last register is free.
                let spare = self.out.registers() - 1;
                self.out.load(spare, moves[0].1);
                moves[0].1 = Place::Reg(spare);
            }
        }
    }

    fn place(&self, value: Ref) -> Place {
        let reg = self.reg_of[value].map(Place::Reg);
        reg.or(self.home[value]).expect("a live value is in a register or in memory")
    }

    fn assign(&mut self, value: Ref, reg: Reg) {
        self.reg_of[value] = Some(reg);
        self.holder[reg] = Some(value);
    }

    fn used(&mut self, value: Ref) {
        self.uses[value].pop();
        self.release_if_dead(value);
    }

    fn release_if_dead(&mut self, value: Ref) {
        if !self.uses[value].is_empty() {
            return;
        }
        if let Some(reg) = self.reg_of[value].take() {
            self.holder[reg] = None;
        }
        if let Some(Place::Frame(slot)) = self.home[value]
            && slot >= self.first_spill
        {
            self.free_spills.push(slot);
            self.home[value] = None;
        }
    }

    /// Empties a register, preferably `wanted`, and locks it.
    fn vacate(&mut self, wanted: Option<Reg>) -> Reg {
        let unlocked = || (0..self.holder.len()).filter(|&reg| self.locked >> reg & 1 == 0);
        let is_free = |&reg: &Reg| self.holder[reg].is_none() && self.locked >> reg & 1 == 0;
        let next_use = |&reg: &Reg| {
            self.holder[reg].map(|value| self.uses[value].last().copied().unwrap_or(usize::MAX))
        };
        // From the top, away from the registers of carried values.
        let reg = (wanted.filter(is_free))
            .or_else(|| unlocked().rfind(is_free))
            .or_else(|| unlocked().max_by_key(next_use))
            .expect("an instruction locks at most four registers");
        if let Some(value) = self.holder[reg].take() {
            self.reg_of[value] = None;
            if self.home[value].is_none() {
                let slot = self.free_spills.pop().unwrap_or_else(|| self.new_slot());
                self.out.store(Place::Frame(slot), reg);
                self.home[value] = Some(Place::Frame(slot));
            }
        }
        self.locked |= 1 << reg;
        reg
    }

    fn in_register(&mut self, value: Ref) -> Reg {
        let reg = self.reg_of[value].unwrap_or_else(|| {
            let reg = self.vacate(None);
            self.out.load(reg, self.place(value));
            self.assign(value, reg);
            reg
        });
        self.locked |= 1 << reg;
        reg
    }

    /// `value` as the operand of `prim` that may be in memory.
    fn last_operand(&mut self, prim: Prim, value: Ref) -> Place {
        let (place, fixed) =
            (self.place(value), matches!(self.body.values[value], Value::Fixed(_)));
        if self.reg_of[value].is_none() && self.out.reads_directly(prim, place, fixed) {
            place
        } else {
            Place::Reg(self.in_register(value))
        }
    }

    /// The register of `value`, if the instruction at `position` is the last to need it there.
    fn reusable(&self, value: Ref, position: usize) -> Option<Reg> {
        self.reg_of[value].filter(|_| self.uses[value].first() == Some(&position))
    }

    /// A register for the result at `position`, whose instruction reads before it writes.
    fn target(&mut self, position: usize) -> Reg {
        let wanted = self.successors[position].and_then(|successor| successor.reg);
        let args = self.body.values[position].args();
        let dying: Vec<Reg> = args.iter().filter_map(|&arg| self.reusable(arg, position)).collect();
        match (wanted, dying.iter().max()) {
            (Some(reg), _) if dying.contains(&reg) => reg,
            (Some(reg), _) if self.holder[reg].is_none() => self.vacate(wanted),
            (_, Some(&reg)) => reg,
            _ => self.vacate(None),
        }
    }

    /// Emits the primitive and returns the register of its result.
    fn primitive(&mut self, position: usize, prim: Prim, args: [Ref; 3]) -> Reg {
        let [mut a, mut b, c] = args;
        let uniform = !self.body.varying[position];
        for &arg in &args[..prim.arity()] {
            self.locked |= self.reg_of[arg].map_or(0, |reg| 1 << reg);
        }
        match prim {
            Prim::Copy => {
                let target = self.target(position);
                self.out.load(target, self.place(a));
                target
            }
            Prim::Gather(table) => {
                let (index, target) = (self.in_register(a), self.target(position));
                let (table, scratch) = (&self.body.tables[table as usize], self.body.scratch);
                self.out.gather(table, target, index, self.body.varying[a].then_some(scratch));
                target
            }
            Prim::Call(_) | Prim::Patch(_) => {
                self.library_call(position, prim, &args[..prim.arity()])
            }
            Prim::Select if !self.out.avx512 => {
                let (mask, no) = (self.in_register(a), self.in_register(c));
                let (yes, target) = (self.last_operand(prim, b), self.target(position));
                self.out.blend(target, mask, yes, no);
                target
            }
            Prim::Fma | Prim::Fnma | Prim::Fms | Prim::Select => {
                self.overwriting(position, prim, args)
            }
            _ => {
                if prim.commutes() && self.reg_of[a].is_none() {
                    (a, b) = (b, a);
                }
                let first = self.in_register(a);
                let second = self.last_operand(prim, if prim.arity() == 1 { a } else { b });
                let target = self.target(position);
                self.out.simple(prim, target, first, second, uniform);
                target
            }
        }
    }

    fn overwriting(&mut self, position: usize, prim: Prim, args: [Ref; 3]) -> Reg {
        let wanted = self.successors[position].and_then(|successor| successor.reg);
        // Best overwrite a dying argument; else one that has to be loaded anyway.
        let mut order = [0, 1, 2];
        order.sort_by_key(|&i| match (self.reusable(args[i], position), self.reg_of[args[i]]) {
            (Some(reg), _) => usize::from(Some(reg) != wanted),
            (None, None) => 2,
            (None, Some(_)) => 3,
        });
        if self.reg_of[args[order[1]]].is_none() {
            order.swap(1, 2);
        }
        let first = self.reusable(args[order[0]], position).unwrap_or_else(|| {
            let reg = self.vacate(wanted);
            self.out.load(reg, self.place(args[order[0]]));
            reg
        });
        let second = self.in_register(args[order[1]]);
        let third = self.last_operand(prim, args[order[2]]);
        let mut roles = [0; 3];
        (0..3).for_each(|role| roles[order[role]] = role);
        self.out.overwriting(prim, roles, first, second, third);
        first
    }

    fn library_call(&mut self, position: usize, prim: Prim, args: &[Ref]) -> Reg {
        let (area, width) = (self.body.scratch, self.body.width);
        let regs: Vec<Reg> = args.iter().map(|&arg| self.in_register(arg)).collect();
        let is_patch = matches!(prim, Prim::Patch(_));
        let kept = is_patch.then(|| self.reusable(args[1], position)).flatten();
        let target = kept.unwrap_or_else(|| self.vacate(None));
        let skip = is_patch.then(|| {
            self.out.load(target, Place::Reg(regs[1]));
            self.out.skip_if_clear(regs[2])
        });
        for (i, &reg) in regs.iter().enumerate() {
            self.out.store(Place::Frame(area + i * width), reg);
        }
        self.out.call(library_code(prim, width, !self.body.varying[position]));
        self.out.load(target, Place::Frame(area));
        if let Some(jump) = skip {
            self.out.land(jump);
        }
        target
    }
}
