//! Three processes of either store on loopback, with their data synced to a temporary folder.

use std::net::TcpListener;
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::Result;
use crate::grpc::Etcd;

const MEMBERS: usize = 3;
const START_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) struct Cluster {
    pub(crate) addresses: Vec<String>,
    processes: Vec<Child>,
    data: TempDir,
}

/// For each member, its main address and a second one.
fn free_addresses() -> Result<(Vec<String>, Vec<String>)> {
    let held = (0..2 * MEMBERS).map(|_| TcpListener::bind("127.0.0.1:0"));
    let held = held.collect::<std::io::Result<Vec<_>>>()?;
    let addresses = held.iter().map(|listener| Ok(listener.local_addr()?.to_string()));
    let mut first = addresses.collect::<Result<Vec<_>>>()?;
    let second = first.split_off(MEMBERS);
    Ok((first, second))
}

/// The standard output of a program that succeeds.
pub(crate) async fn output_of(command: &mut Command) -> Result<String> {
    let program = command.as_std().get_program().display().to_string();
    let output =
        command.output().await.map_err(|cause| format!("cannot run {program}: {cause}"))?;
    if !output.status.success() {
        return Err(format!("{program} failed: {}", String::from_utf8_lossy(&output.stderr)).into());
    }
    Ok(String::from_utf8(output.stdout)?)
}

async fn eventually<T>(mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let began = Instant::now();
    loop {
        match attempt().await {
            Err(_) if began.elapsed() < START_TIMEOUT => {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            result => return result,
        }
    }
}

impl Cluster {
    fn start(addresses: Vec<String>, command: impl Fn(usize, &Path) -> Command) -> Result<Self> {
        let data = tempfile::tempdir()?;
        let spawn = |member: usize| {
            let mut command = command(member, &data.path().join(member.to_string()));
            command.stdout(Stdio::null()).stderr(Stdio::null()).kill_on_drop(true).spawn()
        };
        let processes = (0..MEMBERS).map(spawn).collect::<std::io::Result<_>>()?;
        Ok(Self { addresses, processes, data })
    }

    pub(crate) async fn quoit(binary: &Path, options: &[&str]) -> Result<Self> {
        let (listen, http) = free_addresses()?;
        let cluster = Self::start(listen.clone(), |member, data| {
            let mut command = Command::new(binary);
            command.args(["serve", "--listen", &listen[member], "--http", &http[member]]);
            command.args(options).arg("--data").arg(data);
            command.args((member > 0).then(|| format!("--join={}", listen[0])));
            command
        })?;
        eventually(async || {
            let args = ["status", "--json", "--node", &listen[0]];
            let status: serde_json::Value =
                serde_json::from_str(&output_of(Command::new(binary).args(args)).await?)?;
            let is_whole = status["nodes"] == MEMBERS && status["under_replicated"] == 0;
            if is_whole { Ok(()) } else { Err(format!("Quoit did not start: {status}").into()) }
        })
        .await?;
        Ok(cluster)
    }

    pub(crate) async fn etcd(binary: &Path) -> Result<(Self, Vec<Etcd>)> {
        let (listen, peers) = free_addresses()?;
        let all: Vec<_> =
            (0..).zip(&peers).map(|(name, it)| format!("m{name}=http://{it}")).collect();
        let cluster = Self::start(listen.clone(), |member, data| {
            let (client, peer) =
                (format!("http://{}", listen[member]), format!("http://{}", peers[member]));
            let mut command = Command::new(binary);
            command.args(["--name", &format!("m{member}"), "--initial-cluster", &all.join(",")]);
            command.args(["--listen-client-urls", &client, "--advertise-client-urls", &client]);
            command.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
            command.arg("--data-dir").arg(data);
            command
        })?;
        let mut members = Vec::new();
        for address in &listen {
            let ready = eventually(async || {
                let mut member = Etcd::connect(address).await?;
                member.range("ready".into(), String::new()).await.map(|_| member)
            });
            members.push(ready.await?);
        }
        Ok((cluster, members))
    }

    pub(crate) async fn stop(self) -> Result<()> {
        for mut process in self.processes {
            process.kill().await?;
        }
        Ok(self.data.close()?)
    }
}
