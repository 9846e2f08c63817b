//! An allow-list.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

/// Addresses and prefixes with commas between them, as in `192.0.2.7, 10.1.0.0/16`.
#[derive(Clone, Debug, Default)]
pub struct Networks(Vec<IpNet>);

impl Networks {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn contains(&self, ip: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&ip))
    }
}

impl FromStr for Networks {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut networks = Vec::new();
        for item in text.split(',').map(str::trim) {
            if item.is_empty() {
                continue;
            }
            let Ok(network) = item.parse().or_else(|_| item.parse::<IpAddr>().map(IpNet::from)) else {
                return Err(format!("\"{item}\" is not an address or a prefix, such as 10.1.0.0/16"));
            };
            networks.push(network);
        }
        Ok(Self(networks))
    }
}
