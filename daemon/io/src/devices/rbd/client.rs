//! Who we are to a cluster, and where its configuration is.
//!
//! Ceph's programs take these from CEPH_ARGS, but its library must be told them before it reads that
//! variable for all other settings.

use super::name::Parts;

#[derive(Debug, PartialEq, Eq)]
pub struct Client {
    /// Such as `client.admin`.
    pub name: String,
    pub cluster: Option<String>,
    pub conf: Option<String>,
}

impl Client {
    /// The device's own options come before `arguments`, which is CEPH_ARGS.
    pub fn choose(parts: &Parts, arguments: &str) -> Self {
        let mut client = Self { name: "client.admin".into(), cluster: None, conf: None };
        let mut words = arguments.split_whitespace();
        while let Some(word) = words.next() {
            let (flag, joined) = word.split_once('=').map_or((word, None), |(a, b)| (a, Some(b)));
            let mut value = || joined.or_else(|| words.next()).unwrap_or_default().to_owned();
            match flag {
                "--id" | "--user" => client.name = format!("client.{}", value()),
                "--name" | "-n" => client.name = value(),
                "--cluster" => client.cluster = Some(value()),
                "--conf" | "-c" => client.conf = Some(value()),
                _ => {}
            }
        }
        if let Some(id) = parts.option("id") {
            client.name = format!("client.{id}");
        }
        if let Some(conf) = parts.option("conf") {
            client.conf = Some(conf.into());
        }
        client
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_user_is_found_among_other_arguments() {
        let name = |arguments| Client::choose(&Parts::default(), arguments).name;
        for arguments in [
            "--keyring=/k  --id x",
            "--user=x --keyring /k",
            "--name client.x",
            "-n client.x",
            "--id y --name=client.x",
        ] {
            assert_eq!(name(arguments), "client.x");
        }
        assert_eq!(name("--keyring /k"), "client.admin");

        let parts = Parts { options: vec![("id".into(), "own".into())], ..Parts::default() };
        let (cluster, conf) = (Some("far".into()), Some("/c".into()));
        let client = Client::choose(&parts, "--id x --cluster far -c /c");
        assert_eq!(client, Client { name: "client.own".into(), cluster, conf });
    }
}
