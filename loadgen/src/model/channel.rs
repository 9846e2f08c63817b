//! The ports that a UE has.

/// One port of every UE. Private calls and groups have their own media ports, so a relay can tell them apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    Monp,
    /// Behind one address, a callee sends MONP from here. Nothing in a message says which party it is for.
    MonpFromCallee,
    Audio,
    Floor,
    GroupAudio,
    GroupFloor,
    Sap,
    Discovery,
    Sip,
    /// TCP on the SIP port. It has no sockets of its own.
    SipStream,
    /// Of private calls. Its port is the one above that of the audio, where its packets may come too.
    Rtcp,
}

impl Channel {
    pub(crate) const ALL: [Self; 11] = [
        Self::Monp,
        Self::MonpFromCallee,
        Self::Audio,
        Self::Floor,
        Self::GroupAudio,
        Self::GroupFloor,
        Self::Sap,
        Self::Discovery,
        Self::Sip,
        Self::SipStream,
        Self::Rtcp,
    ];

    pub(crate) fn is_sip(self) -> bool {
        matches!(self, Self::Sip | Self::SipStream)
    }

    pub(crate) fn is_monp(self) -> bool {
        matches!(self, Self::Monp | Self::MonpFromCallee)
    }

    /// Whether it has the voice, floor control or reports of private calls.
    pub(crate) fn is_private_media(self) -> bool {
        matches!(self, Self::Audio | Self::Floor | Self::Rtcp)
    }

    pub(crate) fn is_voice(self) -> bool {
        matches!(self, Self::Audio | Self::GroupAudio)
    }
}
