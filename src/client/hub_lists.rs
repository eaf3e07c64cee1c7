//! The buses of every hub that a client was given.

use std::collections::HashSet;

use super::blocking::REQUEST_LIMIT;
use super::{Error, Interface, InterfaceId, Session};
use crate::net::dial::DialPlan;

/// No hub gives a bus this number.
const NO_NUMBER: InterfaceId = InterfaceId(0);

/// Each hub's buses, in the order of the URLs that answered, which is the order in which a command dials them.
///
/// All are asked at once, so that dead hubs cost one timeout together.
pub(crate) fn list_each_hub(session: &Session) -> Result<Vec<Result<Vec<Interface>, Error>>, Error> {
    let list = |plan: DialPlan, label: String| {
        let mut session = Session::with_plan(plan, label)?;
        session.connect()?;
        Ok((session.list(REQUEST_LIMIT)?, session.endpoint().clone()))
    };
    std::thread::scope(|scope| {
        let mut threads = Vec::new();
        for plan in session.hubs() {
            let label = session.label().to_owned();
            threads.push(std::thread::Builder::new().spawn_scoped(scope, move || list(plan, label))?);
        }
        let results = threads.into_iter().map(|thread| thread.join());
        let mut lists: Vec<Result<_, Error>> =
            results.map(|result| result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect();
        lists.sort_by_key(|list| list.as_ref().ok().and_then(|(_, endpoint)| session.place_of(endpoint)));
        Ok(lists.into_iter().map(|list| list.map(|(buses, _)| buses)).collect())
    })
}

/// Every bus once. It fails only if no hub has answered, and warns of any other that has not.
///
/// A command takes a number to the first hub that answers, where another hub's would open the wrong bus. So only the
/// first keeps its numbers.
pub(crate) fn merge_lists(lists: Vec<Result<Vec<Interface>, Error>>) -> Result<Vec<Interface>, Error> {
    let failures: Vec<Error> = lists.iter().filter_map(|list| list.as_ref().err().cloned()).collect();
    let mut lists = lists.into_iter().flatten();
    let Some(mut all) = lists.next() else {
        return Err(Error::NotConnected(
            failures.iter().map(Error::to_string).collect::<Vec<_>>().join("\n  "),
        ));
    };
    failures.iter().for_each(|error| log::warn!("a hub's buses are left out: {error}"));
    let mut names: HashSet<_> = all.iter().map(|bus| bus.name.clone()).collect();
    let (others, twins): (Vec<_>, Vec<_>) = lists.flatten().partition(|bus| names.insert(bus.name.clone()));
    if let Some(twin) = twins.first() {
        log::warn!(
            "{} is listed at more than one address (such buses: {}); unless those are one hub, a client may reach \
             either bus, so give each agent a name of its own",
            twin.name,
            twins.len()
        );
    }
    all.extend(others.into_iter().map(|bus| Interface { id: NO_NUMBER, ..bus }));
    Ok(all)
}
