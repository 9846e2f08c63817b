//! From a message to octets.

use super::code::*;
use super::field::*;
use super::*;

type Written<'w, 'a> = Result<&'w mut Writer<'a>, Error>;

struct Writer<'a>(&'a mut Vec<u8>);

impl<'a> Writer<'a> {
    fn octets(&mut self, octets: &[u8]) -> &mut Self {
        self.0.extend_from_slice(octets);
        self
    }

    fn head(&mut self, code: u8, id: u16) -> &mut Self {
        self.octets(&[code]).octets(&id.to_be_bytes())
    }

    /// A field in format LV-E.
    fn element(&mut self, field: &'static str, content: &[u8]) -> Written<'_, 'a> {
        match u16::try_from(content.len()) {
            Ok(0) => Err(Error::Empty(field)),
            Ok(length) => Ok(self.octets(&length.to_be_bytes()).octets(content)),
            Err(_) => Err(Error::TooLong(field)),
        }
    }

    fn time(&mut self, seconds: u64) -> Written<'_, 'a> {
        match seconds.to_be_bytes() {
            [0, 0, 0, low @ ..] => Ok(self.octets(&low)),
            _ => Err(Error::Time(seconds)),
        }
    }

    fn private(&mut self, code: u8, fixed: &[u8], call: PrivateCall<'_>) -> Written<'_, 'a> {
        self.head(code, call.id);
        self.octets(fixed);
        self.element(CALLER, call.caller)?;
        self.element(CALLEE, call.callee)
    }

    fn type_end(&mut self, code: u8, call: GroupCall<'_>, change: TypeChange<'_>) -> Written<'_, 'a> {
        self.head(code, call.id);
        self.time(change.time)?;
        self.element(CHANGER, change.user)?;
        self.element(GROUP, call.group)?;
        self.element(ORIGINATOR, call.originator)
    }

    fn alert(&mut self, code: u8, alert: Alert<'_>) -> Written<'_, 'a> {
        self.octets(&[code]);
        self.element(GROUP, alert.group)?;
        self.element(ORIGINATOR, alert.originator)
    }

    fn announcement(&mut self, announcement: Announcement<'_>) -> Written<'_, 'a> {
        let Announcement { call, call_type, refresh_ms, start_time, change, sdp, confirm, probe_response } =
            announcement;
        self.head(ANNOUNCEMENT, call.id);
        self.octets(&[call_type as u8]);
        self.octets(&refresh_ms.to_be_bytes());
        self.time(start_time)?;
        self.time(change.time)?;
        self.element(GROUP, call.group)?;
        self.element(SDP, sdp)?;
        self.element(ORIGINATOR, call.originator)?;
        self.element(CHANGER, change.user)?;
        if confirm {
            self.octets(&[CONFIRM_IEI]);
        }
        if probe_response {
            self.octets(&[PROBE_RESPONSE_IEI]);
        }
        Ok(self)
    }

    fn message(&mut self, message: Message<'_>) -> Written<'_, 'a> {
        use Message::*;
        match message {
            Probe { group } => self.octets(&[PROBE]).element(GROUP, group),
            Announcement(announcement) => self.announcement(announcement),
            GroupAccept { id, call_type, group, sender } => {
                self.head(GROUP_ACCEPT, id);
                self.octets(&[call_type as u8]);
                self.element(GROUP, group)?;
                self.element(SENDER, sender)
            }
            EmergencyEnd { call, change } => self.type_end(EMERGENCY_END, call, change),
            ImminentPerilEnd { call, change } => self.type_end(IMMINENT_PERIL_END, call, change),
            Broadcast { call, call_type, sdp } => {
                self.head(BROADCAST, call.id);
                self.octets(&[call_type as u8]);
                self.element(ORIGINATOR, call.originator)?;
                self.element(GROUP, call.group)?;
                self.element(SDP, sdp)
            }
            BroadcastEnd(call) => {
                self.head(BROADCAST_END, call.id);
                self.element(GROUP, call.group)?;
                self.element(ORIGINATOR, call.originator)
            }
            Setup { call, commencement, call_type, sdp } => {
                self.private(SETUP, &[commencement as u8, call_type as u8], call)?.element(SDP, sdp)
            }
            Ringing(call) => self.private(RINGING, &[], call),
            Accept { call, sdp } => self.private(ACCEPT, &[], call)?.element(SDP, sdp),
            Reject { call, reason } => self.private(REJECT, &[reason as u8], call),
            Release(call) => self.private(RELEASE, &[], call),
            ReleaseAck(call) => self.private(RELEASE_ACK, &[], call),
            AcceptAck(call) => self.private(ACCEPT_ACK, &[], call),
            EmergencyCancel(call) => self.private(EMERGENCY_CANCEL, &[], call),
            EmergencyCancelAck(call) => self.private(EMERGENCY_CANCEL_ACK, &[], call),
            Alert { alert, organization } => self.alert(ALERT, alert)?.element(ORGANIZATION, organization),
            AlertAck { alert, sender } => self.alert(ALERT_ACK, alert)?.element(SENDER, sender),
            AlertCancel { alert, sender } => self.alert(ALERT_CANCEL, alert)?.element(SENDER, sender),
            AlertCancelAck { alert, sender } => self.alert(ALERT_CANCEL_ACK, alert)?.element(SENDER, sender),
        }
    }
}

impl Message<'_> {
    /// Appends the message. On an error `out` is left as it was.
    pub fn write(&self, out: &mut Vec<u8>) -> Result<(), Error> {
        let start = out.len();
        if let Err(error) = Writer(out).message(*self) {
            out.truncate(start);
            return Err(error);
        }
        Ok(())
    }
}
