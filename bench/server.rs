//! How each subject is started.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use socket2::{Socket, Type};

use crate::endpoint::{Address, Endpoint, Transport};
use crate::load::{Protocol, hpfeeds_users};
use crate::options::Options;
use crate::plan::{Case, Kind};
use crate::process::{Cpus, Process, python};
use crate::subject::Subject;
use crate::{Result, relay};

const START_LIMIT: Duration = Duration::from_secs(15);
const START_POLL: Duration = Duration::from_millis(2);

/// What stands for the address of `transport` in `--hub-command`.
pub fn placeholder(transport: Transport) -> String {
    format!("{{{}}}", transport.name())
}

/// A subject that is ready for peers.
pub struct Server {
    pub endpoint: Endpoint,
    pub protocol: Protocol,
    /// A deployed hub has none that we can see.
    pub process: Option<Process>,
}

impl Server {
    /// Starts the subject of `case`, with its files in the empty `folder`.
    pub fn start(case: &Case, options: &Options, cpus: &Cpus, folder: &Path) -> Result<Self> {
        let is_deployed = case.subject == Subject::Deployed;
        let endpoints = if is_deployed { options.connect.clone() } else { free_endpoints(folder)? };
        let endpoint =
            endpoints.iter().find(|each| each.transport == case.transport).ok_or("no such URL")?.clone();
        let (protocol, command) = match (case.subject, case.workload.kind) {
            (Subject::Deployed, _) => {
                return Ok(Self { endpoint, protocol: Protocol::CanHub, process: None });
            }
            (Subject::Canhub, Kind::Hpfeeds(_)) => (Protocol::Hpfeeds, gateway(options, &endpoint, folder)?),
            (Subject::Canhub, _) => (Protocol::CanHub, hub(case, options, &endpoints, folder)),
            (Subject::Relay, _) => (Protocol::CanHub, bare_relay(&endpoint)?),
            (Subject::Other, _) => (Protocol::CanHub, other_hub(options, &endpoints, folder)),
            (Subject::Nats, _) => (Protocol::Nats, nats(&endpoint, folder)?),
            (Subject::Mosquitto, _) => (Protocol::Mqtt, mosquitto(&endpoint, true, folder)?),
            (Subject::MosquittoNagle, _) => (Protocol::Mqtt, mosquitto(&endpoint, false, folder)?),
            (Subject::Python, _) => (Protocol::Hpfeeds, python_broker(&endpoint, folder)?),
        };
        let process = Process::start(command, case.cpus(cpus), &folder.join("subject.log"))?;
        let mut server = Self { endpoint, protocol, process: Some(process) };
        server.await_listening()?;
        if !case.variant.busy_poll && !options.hub_flags.contains("--busy-poll") {
            server.process.iter().try_for_each(await_calm)?;
        }
        Ok(server)
    }

    pub fn await_listening(&mut self) -> Result {
        let deadline = Instant::now() + START_LIMIT;
        while !is_listening(&self.endpoint)? {
            self.process.iter_mut().try_for_each(Process::check)?;
            if Instant::now() > deadline {
                return Err(format!("it does not listen on {}", self.endpoint).into());
            }
            std::thread::sleep(START_POLL);
        }
        Ok(())
    }

    /// Kills the subject and starts it again, without waiting until it listens.
    pub fn restart(&mut self, cpus: &Cpus) -> Result {
        self.process = self.process.take().map(|process| process.restart(cpus.all())).transpose()?;
        Ok(())
    }
}

/// One for each transport, on ports that the system has just found free.
fn free_endpoints(folder: &Path) -> Result<Vec<Endpoint>> {
    let any = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    let (tcp, tls, quic) = (TcpListener::bind(any)?, TcpListener::bind(any)?, UdpSocket::bind(any)?);
    let network = |transport, address| Endpoint { transport, address: Address::Network(address) };
    Ok(vec![
        Endpoint { transport: Transport::Unix, address: Address::Path(folder.join("hub.sock")) },
        network(Transport::Tcp, tcp.local_addr()?),
        network(Transport::Tls, tls.local_addr()?),
        network(Transport::Quic, quic.local_addr()?),
    ])
}

fn is_listening(endpoint: &Endpoint) -> Result<bool> {
    let address = endpoint.address.for_socket()?;
    if endpoint.transport != Transport::Quic {
        return Ok(Socket::new(address.domain(), Type::STREAM, None)?.connect(&address).is_ok());
    }
    // On loopback, a closed port has refused a datagram by the time that the send returns.
    let probe = Socket::new(address.domain(), Type::DGRAM, None)?;
    probe.connect(&address)?;
    probe.send(&[0])?;
    Ok(probe.take_error()?.is_none())
}

/// Waits until a process that listens has also finished starting: it uses hardly any CPU.
fn await_calm(process: &Process) -> Result {
    const PAUSE: Duration = Duration::from_millis(15);
    let deadline = Instant::now() + START_LIMIT;
    loop {
        let before = process.cpu_time()?;
        std::thread::sleep(PAUSE);
        if process.cpu_time()? - before < PAUSE / 10 || Instant::now() > deadline {
            return Ok(());
        }
    }
}

/// It listens on all four transports, as it does by default.
fn hub(case: &Case, options: &Options, endpoints: &[Endpoint], folder: &Path) -> Command {
    let mut command = Command::new(&options.canhub);
    command.args(["hub", "--state-dir"]).arg(folder.join("hub"));
    command.args(endpoints.iter().flat_map(|endpoint| ["--listen".to_owned(), endpoint.to_string()]));
    command.args(case.variant.busy_poll.then_some("--busy-poll"));
    command.args(case.variant.connection_threads.iter().flat_map(|count| ["--connection-threads", count]));
    command.args(options.hub_flags.split_whitespace());
    command
}

fn bare_relay(endpoint: &Endpoint) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args([relay::COMMAND, endpoint.transport.name(), &endpoint.address.to_string()]);
    Ok(command)
}

fn other_hub(options: &Options, endpoints: &[Endpoint], folder: &Path) -> Command {
    let mut line =
        options.hub_command.as_deref().unwrap_or_default().replace("{dir}", &folder.to_string_lossy());
    for endpoint in endpoints {
        line = line.replace(&placeholder(endpoint.transport), &endpoint.address.to_string());
    }
    let mut command = Command::new("sh");
    // The hub takes the shell's place, so that it is the process that is measured and stopped.
    command.args(["-c", &format!("exec {line}")]);
    command
}

/// Runs `program` with `flag` and a file that holds `settings`.
fn configured(program: impl AsRef<Path>, flag: &str, settings: &str, folder: &Path) -> Result<Command> {
    let path = folder.join("settings.conf");
    std::fs::write(&path, settings)?;
    let mut command = Command::new(program.as_ref());
    command.arg(flag).arg(path);
    Ok(command)
}

fn nats(endpoint: &Endpoint, folder: &Path) -> Result<Command> {
    let settings = format!("listen: \"{}\"\nno_system_account: true\n", endpoint.address);
    configured("nats-server", "-c", &settings, folder)
}

/// With no limit on queued messages, and neither statistics nor a log of connections.
fn mosquitto(endpoint: &Endpoint, no_delay: bool, folder: &Path) -> Result<Command> {
    let address = endpoint.address.for_socket()?.as_socket().ok_or("mosquitto needs a port")?;
    let settings = format!(
        "listener {} {}\nallow_anonymous true\nset_tcp_nodelay {no_delay}\nmax_queued_messages 0\n\
         sys_interval 0\nconnection_messages false\n",
        address.port(),
        address.ip()
    );
    configured("mosquitto", "-c", &settings, folder)
}

fn gateway(options: &Options, endpoint: &Endpoint, folder: &Path) -> Result<Command> {
    std::fs::write(folder.join("users.json"), hpfeeds_users())?;
    let settings =
        format!("state_dir = '.'\n[hpfeeds]\nlisten = '{}'\nauth = 'users.json'\n", endpoint.address);
    configured(&options.canhub, "gateway", &settings, folder)
}

fn python_broker(endpoint: &Endpoint, folder: &Path) -> Result<Command> {
    let users = folder.join("users.json");
    std::fs::write(&users, hpfeeds_users())?;
    let mut command = python(include_str!("hpfeeds_broker.py"));
    command.arg(users).arg(endpoint.address.to_string());
    Ok(command)
}
