//! The public, blocking face of a transaction.

use std::time::Duration;

use super::blocking::{Handle, REQUEST_LIMIT};
use super::core::OpenTransaction;
use super::{ChannelId, Client, Completed, Error, Session, Step, TransactionOptions};

impl Client {
    /// Begins a transaction on a reliable channel: steps that the agent runs at the bus, with no network between them.
    ///
    /// ```no_run
    /// use std::time::Duration;
    ///
    /// use canhub::can::{Filter, Id};
    /// use canhub::client::{Client, OpenOptions, Options, Pattern, Response, Step, TransactionOptions};
    ///
    /// let mut client = Client::connect(Options::new())?;
    /// let channel = client.open("bench/can0".parse()?, OpenOptions::new().write(true).reliable(true))?;
    /// let accepted = Pattern::new(Filter::exact(Id::standard(0x7E8)?)).byte(1, 0x50);
    ///
    /// let mut transaction = client.transaction(channel, TransactionOptions::new().exclusive(true))?;
    /// transaction.push(&[
    ///     Step::frame("7E0#021003".parse()?).expect(Response::new(accepted, Duration::from_millis(50))),
    ///     Step::frame("123#01".parse()?).gap(Duration::from_millis(10)),
    ///     Step::frame("123#00".parse()?),
    /// ])?;
    /// transaction.finish(Duration::from_secs(5))?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Busy`], [`Error::NoTransactions`], [`Error::WriteDenied`], [`Error::Invalid`] if the channel is not
    /// reliable, or why the channel is offline.
    pub fn transaction(
        &mut self,
        channel: ChannelId,
        options: TransactionOptions,
    ) -> Result<Transaction, Error> {
        self.handle().session().request().begin_transaction(channel, options)?;
        let transaction = Transaction { client: self.handle().clone(), channel, pushed_steps: 0 };
        transaction.wait_until(REQUEST_LIMIT, |open| !open.is_pending())?;
        Ok(transaction)
    }
}

/// Steps that an agent runs in order, until the last or the first that fails. Nothing is undone.
///
/// Dropping it, or its client, aborts it. While one of its methods waits, the client's do too.
#[derive(Debug)]
#[must_use = "dropping a transaction aborts it"]
pub struct Transaction {
    client: Handle,
    channel: ChannelId,
    pushed_steps: u32,
}

impl Transaction {
    /// Sends steps to the agent, waiting only while it has no room for more.
    ///
    /// # Errors
    /// [`Error::Aborted`] if an earlier step has failed, why the channel has, or [`Error::Invalid`]. The steps before
    /// an invalid one still run, until the transaction is dropped.
    pub fn push(&mut self, steps: &[Step]) -> Result<(), Error> {
        let mut session = self.client.session();
        let result = steps.iter().try_for_each(|step| {
            session.wait_for(Duration::MAX, |session| {
                Some(open(session, self.channel).and_then(|open| open.push(step)))
                    .filter(|it| *it != Err(Error::Full))
            })?;
            self.pushed_steps = self.pushed_steps.wrapping_add(1);
            Ok(())
        });
        session.flush();
        result
    }

    /// Waits until every step so far is complete, for a program whose next steps depend on what the bus said.
    ///
    /// # Errors
    /// [`Error::Aborted`], why the channel has failed, or [`Error::TimedOut`], after which the transaction goes on.
    pub fn wait(&mut self, timeout: Duration) -> Result<(), Error> {
        self.wait_until(timeout, |open| open.completed_steps() == self.pushed_steps)
    }

    /// Says that no step follows, and waits for the last.
    ///
    /// # Errors
    /// [`Error::Aborted`], why the channel has failed, or [`Error::TimedOut`], which aborts the transaction.
    pub fn finish(self, timeout: Duration) -> Result<Completed, Error> {
        open(&mut self.client.session(), self.channel)?.finish();
        self.outcome(timeout)
    }

    /// Stops the transaction, and waits until the agent has.
    ///
    /// # Errors
    /// [`Error::Aborted`] tells how far it had come. Otherwise as [`finish`](Self::finish).
    pub fn abort(self, timeout: Duration) -> Result<Completed, Error> {
        self.client.session().request().abort_transaction(self.channel);
        self.outcome(timeout)
    }

    fn outcome(&self, timeout: Duration) -> Result<Completed, Error> {
        self.client.session().wait_for(timeout, |session| {
            open(session, self.channel).map_or_else(|error| Some(Err(error)), |open| open.outcome().cloned())
        })
    }

    fn wait_until(
        &self,
        timeout: Duration,
        is_there: impl Fn(&OpenTransaction) -> bool,
    ) -> Result<(), Error> {
        self.client.session().wait_for(timeout, |session| match open(session, self.channel) {
            Ok(open) => {
                open.outcome().map(|outcome| outcome.clone().map(drop)).or(is_there(open).then_some(Ok(())))
            }
            Err(error) => Some(Err(error)),
        })
    }
}

fn open(session: &mut Session, channel: ChannelId) -> Result<&mut OpenTransaction, Error> {
    session.request().transaction(channel).ok_or(Error::ChannelClosed)
}

impl Drop for Transaction {
    fn drop(&mut self) {
        let mut session = self.client.session();
        session.request().forget_transaction(self.channel);
        session.flush();
    }
}
