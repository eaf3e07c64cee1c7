//! The bare relay for TCP.

use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use mio::event::Event;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use socket2::{Domain, Socket, Type};

use super::Routes;
use crate::net::{READ_BYTES, Stream, Touched};
use crate::{Result, wire};

const LISTENER: Token = Token(usize::MAX);
const BACKLOG: i32 = 4096;

#[derive(Default)]
struct Relay {
    /// By file descriptor.
    peers: Vec<Option<Stream>>,
    routes: Routes,
    touched: Touched,
}

pub fn serve(address: SocketAddr) -> Result {
    let listener = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    // Accepted sockets inherit it.
    listener.set_tcp_nodelay(true)?;
    listener.bind(&address.into())?;
    listener.listen(BACKLOG)?;
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(1024));
    poll.registry().register(&mut SourceFd(&listener.as_raw_fd()), LISTENER, Interest::READABLE)?;
    let (mut relay, mut buffer) = (Relay::default(), vec![0; READ_BYTES]);
    loop {
        poll.poll(&mut events, None)?;
        for event in &events {
            match event.token() {
                LISTENER => relay.accept(&listener, &poll)?,
                _ => relay.handle(event, &mut buffer),
            }
        }
        relay.flush();
    }
}

impl Relay {
    fn accept(&mut self, listener: &Socket, poll: &Poll) -> Result {
        while let Ok((socket, _)) = listener.accept4(libc::SOCK_NONBLOCK) {
            let key = socket.as_raw_fd() as usize;
            self.peers.resize_with(self.peers.len().max(key + 1), || None);
            self.peers[key] = Some(Stream::new(socket, None, poll.registry(), key)?);
        }
        Ok(())
    }

    fn handle(&mut self, event: &Event, buffer: &mut [u8]) {
        let Token(key) = event.token();
        let Some(mut stream) = self.peers[key].take() else { return };
        let route = |bytes: &[u8], out: &mut Vec<u8>| Ok(self.route(key, bytes, out));
        if event.is_read_closed() || event.is_readable() && stream.read(buffer, route).is_err() {
            return self.routes.forget(key);
        }
        if !stream.output.is_empty() {
            self.touched.add(key);
        }
        self.peers[key] = Some(stream);
    }

    fn route(&mut self, from: usize, bytes: &[u8], out: &mut Vec<u8>) -> usize {
        let mut used = 0;
        while let Some((run, length)) = wire::first_run(&bytes[used..]) {
            used += run.len();
            if run[0] != wire::FRAME {
                run.chunks(length).for_each(|message| self.routes.answer(from, message, out));
                continue;
            }
            for &key in self.routes.readers(from) {
                if let Some(reader) = &mut self.peers[key] {
                    reader.output.extend_from_slice(run);
                    self.touched.add(key);
                }
            }
        }
        used
    }

    fn flush(&mut self) {
        for key in self.touched.drain() {
            if self.peers[key].take_if(|peer| peer.flush().is_err()).is_some() {
                self.routes.forget(key);
            }
        }
    }
}
