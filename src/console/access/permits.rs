//! A bound on the threads of one kind, of which no user gets more than a share.

use std::sync::Arc;

use parking_lot::Mutex;

const MAX_IN_ALL: usize = 64;
const MAX_PER_USER: usize = 16;

/// Holds the user's name once for each permit that is out.
#[derive(Default)]
pub(in crate::console) struct Permits(Arc<Mutex<Vec<String>>>);

/// Returned when it is dropped.
pub(in crate::console) struct Permit {
    holders: Arc<Mutex<Vec<String>>>,
    user: String,
}

impl Permits {
    pub(in crate::console) fn take(&self, user: &str) -> Option<Permit> {
        let mut holders = self.0.lock();
        let own = holders.iter().filter(|holder| *holder == user).count();
        (holders.len() < MAX_IN_ALL && own < MAX_PER_USER).then(|| {
            holders.push(user.to_owned());
            Permit { holders: self.0.clone(), user: user.to_owned() }
        })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut holders = self.holders.lock();
        if let Some(place) = holders.iter().position(|holder| *holder == self.user) {
            holders.swap_remove(place);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_user_leaves_room_for_others() {
        let permits = Permits::default();
        let mut greedy: Vec<Permit> = (0..100).filter_map(|_| permits.take("ann")).collect();
        let others: Vec<Permit> = (0..100).filter_map(|user| permits.take(&user.to_string())).collect();
        assert_eq!((greedy.len(), others.len()), (16, 48));
        greedy.pop();
        assert!(permits.take("ann").is_some());
    }
}
