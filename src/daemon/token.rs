//! Whose turn a readiness event is.

use mio::Token;

use super::listeners::Role;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// Some worker thread has something for the loop.
    Workers,
    Signals,
    Listener(Role),
    /// A connection by its slot, or its relay to the control socket.
    Connection(usize),
}

const FIRST_LISTENER: usize = 2;
const FIRST_CONNECTION: usize = FIRST_LISTENER + Role::ALL.len();

impl Owner {
    pub fn token(self) -> Token {
        Token(match self {
            Self::Workers => 0,
            Self::Signals => 1,
            Self::Listener(role) => FIRST_LISTENER + role as usize,
            Self::Connection(slot) => FIRST_CONNECTION + slot,
        })
    }

    pub fn of(Token(number): Token) -> Self {
        match number {
            0 => Self::Workers,
            1 => Self::Signals,
            FIRST_LISTENER..FIRST_CONNECTION => Self::Listener(Role::ALL[number - FIRST_LISTENER]),
            _ => Self::Connection(number - FIRST_CONNECTION),
        }
    }
}
