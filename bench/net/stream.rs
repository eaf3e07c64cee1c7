//! A non-blocking byte stream, with or without TLS, that is written once for all that has gathered.

use std::io::{BufRead, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use rustls::ClientConnection;
use socket2::Socket;

use super::Partial;
use crate::Result;

/// The size of the buffer that all of a thread's streams read into.
pub const READ_BYTES: usize = 256 << 10;

pub struct Stream {
    socket: Socket,
    tls: Option<Box<ClientConnection>>,
    /// Waits for `flush`.
    pub output: Vec<u8>,
    partial: Partial,
}

impl Stream {
    pub fn new(
        socket: Socket,
        tls: Option<ClientConnection>,
        registry: &Registry,
        key: usize,
    ) -> Result<Self> {
        let interest = Interest::READABLE | Interest::WRITABLE;
        registry.register(&mut SourceFd(&socket.as_raw_fd()), Token(key), interest)?;
        let mut tls = tls.map(Box::new);
        tls.iter_mut().for_each(|tls| tls.set_buffer_limit(None));
        Ok(Self { socket, tls, output: Vec::new(), partial: Partial::default() })
    }

    /// Hands `read` what has come and the place for its answers. It tells how much it has used.
    pub fn read(
        &mut self,
        buffer: &mut [u8],
        mut read: impl FnMut(&[u8], &mut Vec<u8>) -> Result<usize>,
    ) -> Result {
        loop {
            let length = match self.socket.read(buffer) {
                Ok(0) => return Err("the connection was closed".into()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                result => result?,
            };
            let mut feed = |bytes: &[u8]| self.partial.feed(bytes, |bytes| read(bytes, &mut self.output));
            match &mut self.tls {
                Some(tls) => decrypt(tls, &buffer[..length], feed)?,
                None => feed(&buffer[..length])?,
            }
            // A short read has emptied the socket, and another would only say so.
            if length < buffer.len() {
                return Ok(());
            }
        }
    }

    /// Writes what the socket takes. The rest waits for it to become writable.
    pub fn flush(&mut self) -> Result {
        match self.write() {
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error.into()),
            _ => Ok(()),
        }
    }

    fn write(&mut self) -> std::io::Result<()> {
        if let Some(tls) = &mut self.tls {
            tls.writer().write_all(&self.output)?;
            self.output.clear();
            while tls.wants_write() {
                tls.write_tls(&mut self.socket)?;
            }
        } else if !self.output.is_empty() {
            let written = self.socket.send(&self.output)?;
            self.output.drain(..written);
        }
        Ok(())
    }
}

fn decrypt(tls: &mut ClientConnection, mut records: &[u8], mut feed: impl FnMut(&[u8]) -> Result) -> Result {
    while !records.is_empty() {
        if tls.read_tls(&mut records)? == 0 {
            return Err("the TLS session was closed".into());
        }
        tls.process_new_packets()?;
        let mut reader = tls.reader();
        while let Ok(bytes @ [_, ..]) = reader.fill_buf() {
            let length = bytes.len();
            feed(bytes)?;
            reader.consume(length);
        }
    }
    Ok(())
}
