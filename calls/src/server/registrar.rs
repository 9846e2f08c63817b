//! REGISTER (RFC 3261 section 10.3) and the PUBLISH of a client's settings (TS 24.379 clause 7.3).

use mcptt_codec::sip::{Address, Message, Method, Name, Uri, parameter, xml};

use super::authorisation::Authorisation;
use super::bindings::Publisher;
use super::registry::{Device, Settings};
use super::{Count, Host, Refusal, Server, System, User};
use crate::sip::{Flow, Transport, way_back};
use crate::{Nanos, SECOND};

/// For a Contact and its Path together. It bounds a registration's memory.
const MAX_TEXT: usize = 1024;
const DEFAULT_EXPIRES: u32 = 3600;

impl System {
    /// Whom a request is from, if it comes from an address at which that user is registered. For a call, the user must
    /// have been authorised too.
    pub(super) fn sender(&self, now: Nanos, flow: Flow, request: &Message<'_>) -> Result<(String, &User), Refusal> {
        let listed = self.config.users.behind(claimed_identity(request)).ok_or(Refusal::UnknownCaller)?;
        let may_send =
            |device: &Device| device.is_at(flow) && (device.is_authorised || request.method == Method::Publish);
        let is_there = self.registry.with(now, &listed.id, |presence| presence.devices.iter().any(may_send));
        Refusal::UnknownCaller.unless(is_there == Some(true))?;
        Ok((listed.id, listed.user))
    }

    pub(super) fn check_service(&self, request: &Message<'_>) -> Result<(), Refusal> {
        Refusal::UnknownService.unless(self.config.is_service(request.uri()))
    }

    /// As [`Device::origin`].
    fn origin(&self, request: &Message<'_>) -> u64 {
        let via = request.items(Name::Via).last().unwrap_or_default();
        let mut hop_and_parameters = via.split(|&byte| byte == b';');
        let hop = hop_and_parameters.next().unwrap_or_default().trim_ascii();
        self.keyed(hop.rsplit(u8::is_ascii_whitespace).next())
    }

    /// The UEs that a REGISTER binds, one for each Contact.
    fn read_devices(
        &self,
        now: Nanos,
        flow: Flow,
        request: &Message<'_>,
        authorisation: &Authorisation,
    ) -> Result<Vec<Device>, Refusal> {
        let expires_header = request.number(Name::Expires);
        let paths: Vec<&[u8]> = request.headers(Name::Path).collect();
        let path = paths.join(&b',');
        let mut devices = Vec::new();
        for item in request.items(Name::Contact) {
            let contact = Address::parse(item).ok_or(Refusal::Unreadable)?;
            Refusal::Unreadable.unless(contact.uri.len() + path.len() <= MAX_TEXT)?;
            let asked_seconds = contact.expires().or(expires_header).unwrap_or(DEFAULT_EXPIRES);
            let seconds = asked_seconds.min(self.config.max_expires);
            devices.push(Device {
                contact: contact.uri.into(),
                path: path.as_slice().into(),
                flow: flow_to_device(flow, request, &contact),
                expires_at: now + Nanos::from(seconds) * SECOND,
                call_id_hash: self.keyed(request.call_id),
                sequence: request.sequence,
                is_mcptt: parameter(contact.parameters, "+g.3gpp.mcptt").is_some(),
                is_authorised: authorisation.is_granted,
                client_id: authorisation.client_id.clone(),
                instance: parameter(contact.parameters, "+sip.instance").map(|instance| self.keyed(instance)),
                origin: self.origin(request),
                settings: None,
            });
        }
        Ok(devices)
    }
}

/// The first SIP URI in P-Asserted-Identity or P-Preferred-Identity, or else that of From.
pub(super) fn claimed_identity<'a>(request: &Message<'a>) -> &'a [u8] {
    for name in [Name::PAssertedIdentity, Name::PPreferredIdentity] {
        for address in request.items(name).filter_map(Address::parse) {
            if Uri::parse(address.uri).is_some() {
                return address.uri;
            }
        }
    }
    request.from.uri
}

/// Where requests to a registering UE go. Without a proxy between us, it listens where its Contact says.
fn flow_to_device(flow: Flow, request: &Message<'_>, contact: &Address<'_>) -> Flow {
    let flow = way_back(flow, request);
    let Some(uri) = Uri::parse(contact.uri) else { return flow };
    let Some(address) = uri.socket_address() else { return flow };
    let has_proxy = request.items(Name::Via).nth(1).is_some();
    if has_proxy || address.ip() != flow.peer.ip() {
        return flow;
    }
    match flow.transport {
        Transport::Tcp { .. } => Flow { transport: Transport::Tcp { listens_on: address.port() }, ..flow },
        Transport::Udp => Flow::to(flow.local, address, wants_tcp(uri)),
    }
}

impl Server {
    pub(super) fn on_register(
        &mut self,
        host: &mut impl Host,
        flow: Flow,
        request: &Message<'_>,
    ) -> Result<(), Refusal> {
        let system = &*self.system;
        let now = host.now();
        let listed = system.config.users.behind(request.to.uri).ok_or(Refusal::NotListed)?;
        if !system.authenticate(&mut self.agent, host, flow, request, &listed)? {
            return Ok(());
        }
        let id = listed.id;
        let authorisation = system.authorise(now, request, &id)?;
        let removes_all = request.header(Name::Contact) == Some(b"*") && request.number(Name::Expires) == Some(0);
        let devices = if removes_all { Vec::new() } else { system.read_devices(now, flow, request, &authorisation)? };
        if !system.registry.admit(now, &id) {
            return Err(Refusal::Overloaded);
        }
        let bound = system.registry.with(now, &id, |presence| {
            if removes_all {
                presence.devices.clear();
            }
            for device in devices {
                presence.bind(now, device)?;
            }
            Ok(presence.contacts(now))
        });
        let contacts = bound.unwrap_or(Err(Refusal::Overloaded))?;
        host.count(Count::Registered);
        self.agent.reply(host, flow, request, 200, |out| {
            for (contact, seconds) in &contacts {
                out.header(Name::Contact).add("<").add(&contact[..]).add(">;expires=").add(seconds);
            }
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
        let system = &*self.system;
        let now = host.now();
        system.check_service(request)?;
        Refusal::UnknownEvent.unless(request.lists(Name::Event, "poc-settings"))?;
        let (id, _) = system.sender(now, flow, request)?;
        let authorisation = system.authorise(now, request, &id)?;
        let automatic = match request.part(xml::SETTINGS) {
            Some(body) => xml::answers_automatically(body).map_err(|_| Refusal::Unreadable)?,
            None => None,
        };
        let seconds = request.number(Name::Expires).unwrap_or(DEFAULT_EXPIRES);
        let publisher = Publisher {
            flow,
            origin: system.origin(request),
            client_id: authorisation.client_id.as_deref(),
            is_refresh: request.header(Name::SipIfMatch).is_some(),
        };
        let published = system.registry.with(now, &id, |presence| {
            let index = presence.find_publisher(&publisher).ok_or(Refusal::UnknownCaller)?;
            let device = &mut presence.devices[index];
            device.is_authorised |= authorisation.is_granted;
            Refusal::NoToken.unless(device.is_authorised)?;
            let expires_at = now + Nanos::from(seconds) * SECOND;
            if seconds == 0 {
                device.settings = None;
            } else if let Some(automatic) = automatic {
                device.settings = Some(Settings { automatic, expires_at });
            } else {
                // Only a refresh of earlier settings may come without any.
                Refusal::Unreadable.unless(publisher.is_refresh)?;
                device.settings.as_mut().ok_or(Refusal::UnknownSettings)?.expires_at = expires_at;
            }
            if let Some(client_id) = publisher.client_id {
                presence.identify(index, client_id);
            }
            Ok(())
        });
        published.unwrap_or(Err(Refusal::UnknownCaller))?;
        self.agent.reply(host, flow, request, 200, |out| {
            out.header(Name::SipEtag).add(system.keyed(&id));
            out.header(Name::Expires).add(seconds);
        });
        Ok(())
    }
}

fn wants_tcp(uri: Uri<'_>) -> bool {
    parameter(uri.parameters, "transport").is_some_and(|transport| transport.eq_ignore_ascii_case(b"tcp"))
}
