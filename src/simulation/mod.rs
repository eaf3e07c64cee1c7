//! Hub, agents and clients on a virtual clock.
