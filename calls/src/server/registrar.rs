//! REGISTER (RFC 3261 section 10.3) and the PUBLISH of a client's settings (TS 24.379 clause 7.3).

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use mcptt_codec::sip::digest::Fields;
use mcptt_codec::sip::xml::{self, Info};
use mcptt_codec::sip::{Address, Message, Method, Name, Uri, parameter};

use super::registry::{Device, Presence};
use super::{Count, Host, Refusal, Server, System, User};
use crate::sip::{Flow, Transport, way_back};
use crate::{Nanos, SECOND};

const MAX_DEVICES: usize = 4;
/// For a Contact, its Path and its client ID together. It bounds a registration's memory.
const MAX_TEXT: usize = 1024;
const NONCE_LIFETIME: Nanos = 300 * SECOND;
const DEFAULT_EXPIRES: u32 = 3600;

enum Proof {
    Good,
    Missing,
    Stale,
}

impl System {
    fn keyed(&self, what: impl Hash) -> u64 {
        BuildHasherDefault::<DefaultHasher>::new().hash_one((self.secret, what))
    }

    /// It holds its own time, and is good from one address only, so we need not store it.
    fn nonce(&self, made: Nanos, flow: Flow) -> String {
        format!("{made:016x}{:016x}", self.keyed((made, flow.peer.ip())))
    }

    fn check_password(&self, now: Nanos, flow: Flow, request: &Message<'_>, user: &User) -> Result<Proof, Refusal> {
        let mut all = request.headers(Name::Authorization).filter_map(Fields::parse);
        let credentials = all
            .find(|fields| *fields.get("realm") == *self.config.domain.as_bytes() && !fields.get("nonce").is_empty());
        let (Some(credentials), false) = (credentials, user.password.is_empty()) else {
            return Ok(if user.password.is_empty() { Proof::Good } else { Proof::Missing });
        };
        let (name, nonce) = (credentials.get("username"), credentials.get("nonce"));
        let is_user =
            Uri::parse(request.to.uri).is_some_and(|uri| name.split(|&byte| byte == b'@').next() == Some(uri.user));
        Refusal::WrongPassword.unless(is_user && credentials.prove(user.password.as_bytes(), Method::Register))?;
        let made = nonce.get(..16).and_then(|digits| Nanos::from_str_radix(str::from_utf8(digits).ok()?, 16).ok());
        let is_fresh = |made: Nanos| *nonce == *self.nonce(made, flow).as_bytes() && now < made + NONCE_LIFETIME;
        Ok(if made.is_some_and(is_fresh) { Proof::Good } else { Proof::Stale })
    }

    /// Whom a request is from, if it comes from an address at which that user is registered.
    pub(super) fn sender(&self, now: Nanos, flow: Flow, request: &Message<'_>) -> Result<(String, &User), Refusal> {
        let asserted =
            [Name::PAssertedIdentity, Name::PPreferredIdentity].into_iter().flat_map(|name| request.items(name));
        let claimed = asserted
            .filter_map(Address::parse)
            .find(|address| Uri::parse(address.uri).is_some())
            .unwrap_or(request.from);
        let (id, user) = self.config.users.behind(claimed.uri).ok_or(Refusal::UnknownCaller)?;
        let is_there =
            self.registry.with(now, &id, |presence| presence.devices.iter().any(|device| device.is_at(flow)));
        Refusal::UnknownCaller.unless(is_there == Some(true)).map(|()| (id, user))
    }

    pub(super) fn check_service(&self, request: &Message<'_>) -> Result<(), Refusal> {
        Refusal::UnknownService
            .unless(Uri::parse(request.uri()).is_some_and(|uri| uri.user == self.config.service.as_bytes()))
    }
}

impl Device {
    /// A UE may register over UDP and call over TCP, so the port does not count.
    fn is_at(&self, flow: Flow) -> bool {
        self.is_mcptt && self.flow.peer.ip() == flow.peer.ip()
    }
}

impl Presence {
    fn bind(&mut self, mut device: Device) -> Result<(), Refusal> {
        let is_same = |old: &Device| {
            old.contact == device.contact || old.client_id.is_some() && old.client_id == device.client_id
        };
        if let Some(index) = self.devices.iter().position(is_same) {
            let (call_id, sequence) = self.devices[index].series;
            Refusal::OutOfOrder.unless(call_id != device.series.0 || sequence <= device.series.1)?;
            let old = self.devices.remove(index);
            (device.client_id, device.automatic) =
                (device.client_id.or(old.client_id), old.automatic.filter(|_| device.is_mcptt));
        }
        Refusal::TooManyDevices.unless(self.devices.len() < MAX_DEVICES)?;
        self.devices.reserve_exact(1);
        self.devices.push(device);
        Ok(())
    }
}

fn client_id(request: &Message<'_>) -> Result<Option<Box<str>>, Refusal> {
    let info = request.part(xml::INFO).map(Info::parse).transpose().map_err(|_| Refusal::Unreadable)?;
    let id = info.and_then(|info| info.client_id);
    Refusal::Unreadable.unless(id.as_ref().is_none_or(|id| id.len() <= MAX_TEXT / 4)).map(|()| id.map(Into::into))
}

impl Server {
    pub(super) fn on_register(
        &mut self,
        host: &mut impl Host,
        flow: Flow,
        request: &Message<'_>,
    ) -> Result<(), Refusal> {
        let (system, now) = (&*self.system, host.now());
        let (id, user) = system.config.users.behind(request.to.uri).ok_or(Refusal::NotListed)?;
        if let proof @ (Proof::Missing | Proof::Stale) = system.check_password(now, flow, request, user)? {
            host.count(Count::Challenged);
            self.agent.reply(host, flow, request, 401, |out| {
                out.header(Name::WwwAuthenticate).add("Digest realm=").quoted(system.config.domain.as_bytes());
                out.add(", nonce=").quoted(system.nonce(now, flow).as_bytes()).add(", algorithm=MD5, qop=\"auth\"");
                out.add(if matches!(proof, Proof::Stale) { ", stale=true" } else { "" });
            });
            return Ok(());
        }
        let (asked, client_id) = (request.number(Name::Expires), client_id(request)?);
        let path: Box<[u8]> = request.headers(Name::Path).collect::<Vec<_>>().join(&b',').into();
        let device = |item: &[u8]| {
            let contact = Address::parse(item)
                .filter(|contact| contact.uri.len() + path.len() <= MAX_TEXT)
                .ok_or(Refusal::Unreadable)?;
            let seconds = contact.expires().or(asked).unwrap_or(DEFAULT_EXPIRES).min(system.config.max_expires);
            let mut flow = way_back(flow, request);
            // Without a proxy between us, the UE listens where its Contact says.
            let direct =
                Uri::parse(contact.uri).and_then(|uri| uri.socket_address()).filter(|at| at.ip() == flow.peer.ip());
            match (direct.filter(|_| request.items(Name::Via).nth(1).is_none()), &mut flow.transport) {
                (Some(at), Transport::Tcp { listens_on }) => *listens_on = at.port(),
                (Some(at), Transport::Udp) => flow = Flow::to(0, at, Uri::parse(contact.uri).is_some_and(wants_tcp)),
                (None, _) => {}
            }
            Ok(Device {
                contact: contact.uri.into(),
                path: path.clone(),
                flow,
                expires_at: now + Nanos::from(seconds) * SECOND,
                series: (system.keyed(request.call_id), request.sequence),
                is_mcptt: parameter(contact.parameters, "+g.3gpp.mcptt").is_some(),
                client_id: client_id.clone(),
                automatic: None,
            })
        };
        let removes_all = request.header(Name::Contact) == Some(b"*") && asked == Some(0);
        let devices =
            request.items(Name::Contact).filter(|_| !removes_all).map(device).collect::<Result<Vec<_>, Refusal>>()?;
        Refusal::Overloaded.unless(system.registry.admit(now, &id))?;
        let bound = system.registry.with(now, &id, |presence| {
            presence.devices.retain(|_| !removes_all);
            devices.into_iter().try_for_each(|device| presence.bind(device))?;
            let live = presence.devices.iter().filter(|device| device.expires_at > now);
            Ok(live
                .map(|device| (device.contact.clone(), (device.expires_at - now).div_ceil(SECOND) as u32))
                .collect::<Vec<_>>())
        });
        let bound = bound.ok_or(Refusal::Overloaded)??;
        host.count(Count::Registered);
        self.agent.reply(host, flow, request, 200, |out| {
            bound.iter().for_each(|(contact, seconds)| {
                _ = out.header(Name::Contact).add("<").add(&**contact).add(">;expires=").add(*seconds)
            });
            out.copy(request, Name::Path);
        });
        Ok(())
    }

    pub(super) fn on_publish(
        &mut self,
        host: &mut impl Host,
        flow: Flow,
        request: &Message<'_>,
    ) -> Result<(), Refusal> {
        let (system, now) = (&*self.system, host.now());
        system.check_service(request)?;
        Refusal::UnknownEvent.unless(request.lists(Name::Event, "poc-settings"))?;
        let ((id, _), client_id) = (system.sender(now, flow, request)?, client_id(request)?);
        let settings =
            request.part(xml::SETTINGS).map(xml::answers_automatically).transpose().map_err(|_| Refusal::Unreadable)?;
        let seconds = request.number(Name::Expires).unwrap_or(DEFAULT_EXPIRES);
        let published = system.registry.with(now, &id, |presence| {
            // The UE that is known by this ID, or else one that is known by none, and of those the nearest match.
            let likeness = |device: &&mut Device| {
                let is_known = client_id.is_some() && device.client_id == client_id;
                (is_known, device.client_id.is_none(), device.flow.peer == flow.peer)
            };
            let device = presence
                .devices
                .iter_mut()
                .filter(|device| device.is_at(flow))
                .max_by_key(likeness)
                .ok_or(Refusal::UnknownCaller)?;
            device.automatic = match (seconds, settings.flatten(), request.header(Name::SipIfMatch)) {
                (0, ..) => None,
                (_, Some(automatic), _) => Some(automatic),
                (_, None, Some(_)) => Some(device.automatic.ok_or(Refusal::UnknownSettings)?),
                (_, None, None) => return Err(Refusal::Unreadable),
            };
            device.client_id = client_id.or(device.client_id.take());
            Ok(())
        });
        published.ok_or(Refusal::UnknownCaller)??;
        self.agent.reply(host, flow, request, 200, |out| {
            _ = out.header(Name::SipEtag).add(system.keyed(&id)).header(Name::Expires).add(seconds)
        });
        Ok(())
    }
}

fn wants_tcp(uri: Uri<'_>) -> bool {
    parameter(uri.parameters, "transport").is_some_and(|transport| transport.eq_ignore_ascii_case(b"tcp"))
}
