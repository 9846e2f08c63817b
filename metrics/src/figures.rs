//! The names of everything that is measured. `docs/figures.md` says what each one means.

macro_rules! names {
    ($(#[$doc:meta])* $set:ident { $($(#[$meaning:meta])* $variant:ident = $name:literal),+ $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $set { $($(#[$meaning])* $variant),+ }

        impl $set {
            /// All of them, in the order of their declaration.
            pub const ALL: &[Self] = &[$(Self::$variant),+];

            /// The name that result files and thresholds use.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),+ }
            }

            /// The one with this name, if there is one.
            pub fn from_name(name: &str) -> Option<Self> {
                Self::ALL.iter().copied().find(|figure| figure.name() == name)
            }
        }
    };
}

names! {
    /// A histogram of times.
    Hist {
        /// From the planned press of an automatic call until the ACCEPT or 200 reaches the caller.
        CallSetup = "call_setup",
        /// From the planned press of a manual call until the RINGING or 180 reaches the caller.
        CallRinging = "call_ringing",
        /// From the planned press of an automatic SIP call that asks for the floor until permission to talk.
        CallAccess = "call_access",
        /// From a UE's planned turn to sign in until its last step is done.
        Registration = "registration",
        /// From the upgrade of a private call until the ACCEPT or 200 arrives.
        EmergencyUpgrade = "emergency_upgrade",
        /// From the planned press of a group or SAP call until the originator is in the call.
        GroupSetup = "group_setup",
        /// From the planned press of a group or SAP call until another member is in the call.
        GroupJoin = "group_join",
        /// From a late member's press until it is in the running call.
        GroupLateEntry = "group_late_entry",
        /// From a planned lookup until the last binding arrives.
        Discovery = "discovery",
        /// From an ng `offer` or `answer` until the relay's reply.
        RelayControl = "relay_control",
        /// How late our own retransmissions on T1 were sent.
        DriftT1 = "drift_t1",
        /// How late our own retransmissions on T3 were sent.
        DriftT3 = "drift_t3",
        /// How late our own retransmissions on T4 were sent.
        DriftT4 = "drift_t4",
        /// How late our own retransmissions on Tbb were sent.
        DriftTbb = "drift_tbb",
        /// How late our own retransmissions on SIP timers were sent.
        DriftSip = "drift_sip",
        /// How early or late an outside UE's retransmissions on T1 arrived.
        WireDriftT1 = "wire_drift_t1",
        /// How early or late an outside UE's retransmissions on T3 arrived.
        WireDriftT3 = "wire_drift_t3",
        /// How early or late an outside UE's retransmissions on T4 arrived.
        WireDriftT4 = "wire_drift_t4",
        /// How early or late an outside UE's retransmissions on Tbb arrived.
        WireDriftTbb = "wire_drift_tbb",
        /// From a press inside a call until permission to talk.
        FloorAccess = "floor_access",
        /// From a press or upgrade by an on-network user who can override the other until permission to talk.
        EmergencyAccess = "emergency_access",
        /// From a press that was queued until permission to talk.
        FloorQueueWait = "floor_queue_wait",
        /// From when an RTP packet is queued for sending until it reaches a listener.
        MediaLatency = "media_latency",
        /// The interarrival jitter at each listener (RFC 3550 section 6.4.1).
        MediaJitter = "media_jitter",
        /// From the planned time of an event until the generator handles it.
        ScheduleLag = "schedule_lag",
        /// From our RTCP sender report until the peer's report that answers it, less the time that the peer held it.
        RtcpRoundTrip = "rtcp_round_trip",
        /// The interarrival jitter of our voice, as the peer's RTCP reports give it.
        RtcpPeerJitter = "rtcp_peer_jitter",
        /// From when a sign-in's REGISTER is due until its 200, with any connection and challenge.
        SignInRegister = "sign_in_register",
        /// From when a sign-in's PUBLISH is due until its 200.
        SignInAuthorise = "sign_in_authorise",
        /// From the start of a sign-in storm until a UE is in. Its maximum is the time until all are in.
        SignedInAfter = "signed_in_after",
        /// From a UE's TCP connect until its TLS handshake is complete.
        TlsHandshake = "tls_handshake",
    }
}

names! {
    /// A count of events over a run.
    Counter {
        /// Calls that were due to start.
        CallsPlanned = "calls_planned",
        /// Planned calls that were set up.
        CallsEstablished = "calls_established",
        /// Planned calls that were not set up, for any cause.
        CallsFailed = "calls_failed",
        /// Calls that the callee rejected.
        CallsFailedRejected = "calls_failed_rejected",
        /// Calls that the user did not answer in time.
        CallsFailedNoAnswer = "calls_failed_no_answer",
        /// Calls that failed because a party was in another call.
        CallsFailedBusy = "calls_failed_busy",
        /// Calls that the callee answered with MEDIA FAILURE.
        CallsFailedMedia = "calls_failed_media",
        /// Calls that the caller cancelled.
        CallsFailedCancelled = "calls_failed_cancelled",
        /// Calls in which the caller got no response.
        CallsFailedUnreachable = "calls_failed_unreachable",
        /// Calls refused with SIP 401, 403 or 407.
        CallsFailedUnauthorised = "calls_failed_unauthorised",
        /// Calls refused with SIP 404 or 604, or 480 with warning 146.
        CallsFailedUnknownUser = "calls_failed_unknown_user",
        /// Calls refused with SIP 503, or 500 with Retry-After.
        CallsFailedOverload = "calls_failed_overload",
        /// Calls refused for another reason.
        CallsFailedOther = "calls_failed_other",
        /// Calls for which the generator had no two idle UEs.
        CallsFailedNoFreeUe = "calls_failed_no_free_ue",
        /// Calls that the relay refused, or did not answer in time.
        CallsFailedRelay = "calls_failed_relay",
        /// Calls that were still being set up when the drain ran out.
        CallsFailedUnfinished = "calls_failed_unfinished",
        /// Calls in which voice reached the callee before an ACCEPT ACK, and so completed the set-up.
        CallsEstablishedByMedia = "calls_established_by_media",
        /// Calls whose ACCEPT was never acknowledged.
        CallsAcceptUnacknowledged = "calls_accept_unacknowledged",
        /// Calls whose RELEASE, BYE or CANCEL was never acknowledged.
        CallsReleaseUnacknowledged = "calls_release_unacknowledged",
        /// Calls that T5 ended at the caller.
        CallsMaxDuration = "calls_max_duration",
        /// Calls placed as emergencies.
        CallsEmergency = "calls_emergency",
        /// Calls upgraded to an emergency.
        CallsUpgraded = "calls_upgraded",
        /// Emergencies that were cancelled.
        CallsEmergencyCancelled = "calls_emergency_cancelled",
        /// Emergency upgrades and cancellations that were never answered.
        CallsChangeUnacknowledged = "calls_change_unacknowledged",
        /// Emergency upgrades and cancellations that a SIP server refused.
        CallsChangeRefused = "calls_change_refused",
        /// SIP calls that got a BYE when neither of our users had hung up.
        CallsEndedByOthers = "calls_ended_by_others",
        /// Legs of SIP calls that ended for lack of an ACK or a session refresh, or whose peer forgot the dialog.
        CallsLost = "calls_lost",
        /// Calls whose UEs or relay session were not free when the run ended.
        CallsLiveAtEnd = "calls_live_at_end",
        /// Calls from outside UEs to a free UE of ours.
        IncomingCalls = "incoming_calls",
        /// Incoming calls that were set up.
        IncomingCallsEstablished = "incoming_calls_established",
        /// Messages of the MCPTT off-network protocol (MONP) from outside UEs.
        WireMessages = "wire_messages",
        /// Protocol faults found in outside UEs.
        WireFindings = "wire_findings",
        /// Calls in which we withheld an answer to make the UE retransmit.
        WireProvocations = "wire_provocations",
        /// Long gaps between retransmissions that were put down to packet loss, and not counted as drift.
        WireCopiesLost = "wire_copies_lost",
        /// Broadcast calls started.
        BroadcastCalls = "broadcast_calls",
        /// Listeners that entered a broadcast call.
        BroadcastJoins = "broadcast_joins",
        /// Listeners that first heard of a call from a retransmitted BROADCAST.
        BroadcastLateEntries = "broadcast_late_entries",
        /// Users who rejected a broadcast call.
        BroadcastRejected = "broadcast_rejected",
        /// Users who did not answer a broadcast call within Tby.
        BroadcastUnanswered = "broadcast_unanswered",
        /// Users who left a broadcast call.
        BroadcastLeft = "broadcast_left",
        /// Group and SAP calls started.
        GroupCalls = "group_calls",
        /// Members that entered a group or SAP call, including the originator.
        GroupJoins = "group_joins",
        /// Group call control messages sent, before they are copied to the members.
        GroupPackets = "group_packets",
        /// Group call probes sent.
        GroupProbes = "group_probes",
        /// Group and SAP call announcements sent.
        GroupAnnouncements = "group_announcements",
        /// GROUP CALL ACCEPT messages sent.
        GroupConfirmations = "group_confirmations",
        /// Members whose call was merged into another call of the same group.
        GroupMerges = "group_merges",
        /// Users who rejected a group call.
        GroupRejected = "group_rejected",
        /// Users who did not answer a group call within TFG4.
        GroupUnanswered = "group_unanswered",
        /// Users who left a group call.
        GroupLeft = "group_left",
        /// Times that a member's call changed between basic, imminent peril and emergency.
        GroupTypeChanges = "group_type_changes",
        /// Emergency alerts raised.
        GroupAlerts = "group_alerts",
        /// Members that added an alert to their list of users in an emergency.
        GroupAlertsHeard = "group_alerts_heard",
        /// Lookups that were planned.
        DiscoveryLookups = "discovery_lookups",
        /// Lookups answered over the network.
        DiscoveryFound = "discovery_found",
        /// Lookups answered from the UE's own table.
        DiscoveryKnown = "discovery_known",
        /// Lookups that left at least one user not found.
        DiscoveryUnreachable = "discovery_unreachable",
        /// Lookups that were not made because the members were busy with other lookups.
        DiscoveryNoFreeUe = "discovery_no_free_ue",
        /// Lookups that found an expired entry in the UE's table.
        DiscoveryStale = "discovery_stale",
        /// Calls placed to a layer-2 ID that had changed.
        DiscoveryOutdated = "discovery_outdated",
        /// Changes of layer-2 ID.
        DiscoveryRefreshes = "discovery_refreshes",
        /// Discovery requests sent.
        DiscoveryRequests = "discovery_requests",
        /// Discovery responses sent.
        DiscoveryResponses = "discovery_responses",
        /// Discovery announcements sent.
        DiscoveryAnnouncements = "discovery_announcements",
        /// Floor requests in a call, including implicit ones.
        FloorRequests = "floor_requests",
        /// Floor requests that were granted.
        FloorGranted = "floor_granted",
        /// Floor requests that were denied.
        FloorDenied = "floor_denied",
        /// Floor requests still unanswered when the call ended or the queue timed out.
        FloorAbandoned = "floor_abandoned",
        /// Floor requests that were queued.
        FloorQueued = "floor_queued",
        /// Talkers who lost the floor to a higher priority.
        FloorPreempted = "floor_preempted",
        /// Talkers whose floor a server revoked for another reason.
        FloorRevoked = "floor_revoked",
        /// Voice packets from talkers, before any copying.
        RtpSent = "rtp_sent",
        /// Voice packets that should have arrived, counted per listener.
        RtpExpected = "rtp_expected",
        /// Voice packets that arrived, counted per listener and without duplicates.
        RtpReceived = "rtp_received",
        /// Voice packets dropped by `impair.media_loss`.
        RtpDroppedOnPurpose = "rtp_dropped_on_purpose",
        /// Missing voice packets that our own host may have dropped. They do not count against the target.
        RtpOwnDrops = "rtp_own_drops",
        /// All other voice packets that did not arrive within `voice.loss_timeout`.
        RtpLost = "rtp_lost",
        /// Voice packets that were counted as lost, and arrived later.
        RtpLate = "rtp_late",
        /// Voice packets that arrived out of order.
        RtpReordered = "rtp_reordered",
        /// Voice packets that arrived twice.
        RtpDuplicates = "rtp_duplicates",
        /// Voice packets that reached a UE that was not in the call.
        RtpIgnored = "rtp_ignored",
        /// Voice packets of a private call that reached a UE in another call.
        RtpMisrouted = "rtp_misrouted",
        /// Voice packets whose speech bits had changed.
        RtpChanged = "rtp_changed",
        /// Voice packets from talkers outside this process.
        RtpFromOutside = "rtp_from_outside",
        /// Missing voice packets, as counted at the listeners.
        RtpMissedByListeners = "rtp_missed_by_listeners",
        /// Listeners that missed any voice packet.
        RtpListenersWithGaps = "rtp_listeners_with_gaps",
        /// Packets of the Session Announcement Protocol (SAP) sent, for floods and for calls.
        SapSent = "sap_sent",
        /// SAP packets that our UEs should have received.
        SapExpected = "sap_expected",
        /// SAP packets that our UEs received.
        SapReceived = "sap_received",
        /// The part of `own_drops` that the SAP socket dropped on receipt.
        SapOwnDrops = "sap_own_drops",
        /// SAP replies sent.
        SapReplies = "sap_replies",
        /// SAP replies held back by `reply_cap`.
        SapRepliesCapped = "sap_replies_capped",
        /// SAP replies not sent because another member replied first.
        SapRepliesSuppressed = "sap_replies_suppressed",
        /// Members added to a contact list.
        SapContacts = "sap_contacts",
        /// Announced sessions that were new to a UE.
        SapSessionsCached = "sap_sessions_cached",
        /// New versions of known sessions.
        SapSessionsModified = "sap_sessions_modified",
        /// Sessions that left a cache because they were deleted.
        SapSessionsDeleted = "sap_sessions_deleted",
        /// Sessions that left a cache because they ended or timed out.
        SapSessionsExpired = "sap_sessions_expired",
        /// Sessions that left a cache because it was full.
        SapEvictions = "sap_evictions",
        /// Deletions that were unsigned, or not signed with the key of a cached session.
        SapDeletionsIgnored = "sap_deletions_ignored",
        /// SAP packets discarded for a wrong signature.
        SapBadSignatures = "sap_bad_signatures",
        /// SAP packets with a PGP, CMS or unknown authentication header, which count as unsigned.
        SapUnverified = "sap_unverified",
        /// SAP packets discarded for being encrypted.
        SapEncrypted = "sap_encrypted",
        /// SAP packets discarded for a payload that is not SDP.
        SapOtherPayload = "sap_other_payload",
        /// SIP messages sent, apart from the registration before the run.
        SipSent = "sip_sent",
        /// SIP messages received, apart from the registration before the run.
        SipReceived = "sip_received",
        /// SIP retransmissions on a timer.
        SipRepeats = "sip_repeats",
        /// Registrations that succeeded.
        SipRegistrations = "sip_registrations",
        /// Registrations that failed.
        SipRegistrationsFailed = "sip_registrations_failed",
        /// Registrations that were refreshed.
        SipRegistrationRefreshes = "sip_registration_refreshes",
        /// SIP calls from outside callers that our UEs answered.
        SipCallsAnswered = "sip_calls_answered",
        /// TCP connections that could not be made, failed, or were cut off.
        SipBrokenConnections = "sip_broken_connections",
        /// Requests sent to a relay over its ng control protocol.
        RelayRequests = "relay_requests",
        /// Retransmissions of ng requests.
        RelayRepeats = "relay_repeats",
        /// Requests that the relay refused.
        RelayRefusals = "relay_refusals",
        /// Requests that the relay never answered.
        RelayTimeouts = "relay_timeouts",
        /// Times that an outside relay stopped answering pings.
        RelayOutages = "relay_outages",
        /// Datagrams sent on the generator's sockets. Each segment of an offloaded send counts as one.
        PacketsSent = "packets_sent",
        /// Datagrams received on the generator's sockets.
        PacketsReceived = "packets_received",
        /// Datagrams sent with segmentation offload.
        PacketsSegmented = "packets_segmented",
        /// UDP payload sent.
        BytesSent = "bytes_sent",
        /// UDP payload received.
        BytesReceived = "bytes_received",
        /// Packets other than SIP sent to emulated UEs, counted once for each addressee.
        DeliveriesOffered = "deliveries_offered",
        /// Packets other than SIP that a UE received after impairment.
        Deliveries = "deliveries",
        /// Datagrams that our own sockets or host dropped, or could not send.
        OwnDrops = "own_drops",
        /// Packets that `[impair]` dropped.
        DroppedOnPurpose = "dropped_on_purpose",
        /// Packets that `[impair]` delayed.
        DelayedOnPurpose = "delayed_on_purpose",
        /// Packets that `[impair]` duplicated.
        DuplicatedOnPurpose = "duplicated_on_purpose",
        /// Packets that could not be delayed because too many were held already. The run is then invalid.
        ImpairOverflow = "impair_overflow",
        /// Datagrams that could not be read, or were too long.
        Malformed = "malformed",
        /// Well-formed datagrams that were not for any of our UEs.
        Stray = "stray",
        /// CPU time of the generator's workers in microseconds, including busy-waiting.
        GeneratorCpuUs = "generator_cpu_us",
        /// Calls and groups that the relay no longer knew when we deleted them.
        RelaySessionsForgotten = "relay_sessions_forgotten",
        /// Gaps and restarts in an outside talker's sequence numbers that were not taken for packet loss.
        RtpSequenceJumps = "rtp_sequence_jumps",
        /// An outside talker's voice packets that gave no jitter, because their clock rate was not known.
        RtpWithoutClockRate = "rtp_without_clock_rate",
        /// An outside talker's packets that held comfort noise or no data in place of speech.
        RtpSilence = "rtp_silence",
        /// An outside talker's packets that held a telephone event, such as a DTMF digit.
        RtpDtmf = "rtp_dtmf",
        /// Voice packets whose payload type, packing or mode was not the one that was agreed.
        RtpNotAsAgreed = "rtp_not_as_agreed",
        /// Voice packets whose listener could not be told, because all UEs share one address.
        RtpUnattributed = "rtp_unattributed",
        /// RTCP reports that our UEs sent.
        RtcpSent = "rtcp_sent",
        /// RTCP reports that our UEs received.
        RtcpReceived = "rtcp_received",
        /// Voice packets of ours that the peers' RTCP reports cover.
        RtcpPeerExpected = "rtcp_peer_expected",
        /// Those of them that the peers report as lost.
        RtcpPeerLost = "rtcp_peer_lost",
        /// Offers, answers and announcements whose media our UEs could not use.
        SdpRefused = "sdp_refused",
        /// Plain SIP calls that were established without voice, because the answer had no media that we could use.
        CallsWithoutVoice = "calls_without_voice",
        /// SIP calls that a server answered before the callee had.
        CallsUnconfirmed = "calls_unconfirmed",
        /// Times that a peer put one of our UEs on hold.
        CallsHeld = "calls_held",
        /// Floor control packets that were encrypted, and so could not be read.
        FloorProtected = "floor_protected",
        /// Datagrams whose only purpose is to keep a NAT binding open.
        KeepAlives = "keep_alives",
        /// Offers and answers that the relay took with a warning, such as of a flag that it does not honour.
        RelayWarnings = "relay_warnings",
        /// Changed voice packets from a talk spurt's end that came only with the next spurt.
        RtpHeldBack = "rtp_held_back",
        /// Changed voice packets whose place in the stream was too uncertain to give a latency.
        RtpWithoutLatency = "rtp_without_latency",
        /// Calls without floor control at whose end the outside party had sent nothing for two seconds.
        RtpSilentPeers = "rtp_silent_peers",
        /// RTCP reports from a peer that has never reported on the voice that we send it.
        RtcpWithoutOurVoice = "rtcp_without_our_voice",
        /// Sign-ins that were due to start during the run.
        SignInsPlanned = "sign_ins_planned",
        /// Planned sign-ins whose every step was done.
        SignInsCompleted = "sign_ins_completed",
        /// Planned sign-ins that were not completed, for any cause.
        SignInsFailed = "sign_ins_failed",
        /// Sign-ins that the server refused for good.
        SignInsFailedRefused = "sign_ins_failed_refused",
        /// Sign-ins that were still waiting or trying again when the drain ran out.
        SignInsFailedUnfinished = "sign_ins_failed_unfinished",
        /// Sign-ins for which the generator had no UE that was signed out.
        SignInsFailedNoFreeUe = "sign_ins_failed_no_free_ue",
        /// Steps of a sign-in that got a failure with Retry-After.
        SipRegistrationsDeferred = "sip_registrations_deferred",
        /// UEs that undid their sign-in.
        SipSignOuts = "sip_sign_outs",
        /// UEs whose de-registration the server did not confirm.
        SipSignOutsFailed = "sip_sign_outs_failed",
        /// Digest and AKA challenges that our UEs answered.
        SipChallenges = "sip_challenges",
        /// AKA challenges that a SIM refused for their sequence number, and asked to have made anew.
        SipResynchronisations = "sip_resynchronisations",
        /// UEs that began to sign in again because their connection had ended.
        SipReconnections = "sip_reconnections",
        /// Requests that took TCP because they were too large for UDP.
        SipLargeByTcp = "sip_large_by_tcp",
        /// Those of them that then took UDP after all, because the peer took no connection.
        SipLargeBackToUdp = "sip_large_back_to_udp",
        /// Connections that could not be opened for lack of descriptors or ports. The run is then invalid.
        SipConnectionsNotOpened = "sip_connections_not_opened",
        /// Times that a UE had been in, and its granted time ran out or its connection could not be made again.
        SipRegistrationsLapsed = "sip_registrations_lapsed",
        /// Those of `floor_granted` in private calls that the UE took, because the other party did not answer.
        FloorTakenUnanswered = "floor_taken_unanswered",
        /// Those of `packets_sent` that left through AF_XDP.
        PacketsSentByXdp = "packets_sent_by_xdp",
        /// Those of `packets_received` that came through AF_XDP.
        PacketsReceivedByXdp = "packets_received_by_xdp",
        /// Datagrams that arrived on another worker's queue, and that it passed on.
        PacketsHandedOver = "packets_handed_over",
    }
}

impl Hist {
    /// It is of SIP calls, or of other people's UEs.
    pub(crate) fn is_occasional(self) -> bool {
        matches!(self, Self::CallAccess | Self::DriftSip | Self::EmergencyAccess)
            || self.is_of_sign_in()
            || self.name().starts_with("wire_")
    }

    fn is_of_sign_in(self) -> bool {
        matches!(
            self,
            Self::Registration
                | Self::SignInRegister
                | Self::SignInAuthorise
                | Self::SignedInAfter
                | Self::TlsHandshake
        )
    }

    /// It measures the generator's own punctuality, and nothing that a target does.
    pub fn is_of_generator(self) -> bool {
        self == Self::ScheduleLag || self.name().starts_with("drift_")
    }

    /// The ramp-up is left out of all but those of the sign-in, whose samples may come before the run.
    pub(crate) fn counts_in(self, phase: crate::Phase) -> bool {
        phase != crate::Phase::RampUp || self.is_of_sign_in()
    }
}

impl Counter {
    /// The causes of a failed call, whose sum is `calls_failed`.
    pub(crate) fn call_failures() -> impl Iterator<Item = Self> {
        Self::ALL.iter().copied().filter(|counter| counter.name().starts_with("calls_failed_"))
    }

    /// The counter that must be above zero for this one's zero to mean anything.
    pub(crate) fn population(self) -> Self {
        match self.name().split('_').next() {
            Some("calls") => Self::CallsPlanned,
            Some("broadcast") => Self::BroadcastCalls,
            Some("group") => Self::GroupJoins,
            Some("discovery") => Self::DiscoveryLookups,
            Some("floor") => Self::FloorRequests,
            Some("rtp") if self != Self::RtpSent => Self::RtpExpected,
            Some("rtcp") if self == Self::RtcpPeerLost => Self::RtcpPeerExpected,
            Some("sap") if matches!(self, Self::SapSent | Self::SapExpected) => Self::SapSent,
            Some("sap") => Self::SapReceived,
            Some("sign") => Self::SignInsPlanned,
            Some("wire") => Self::WireMessages,
            // UEs register before the run, whose messages alone are counted.
            Some("sip") if self.name().starts_with("sip_registration") => Self::SipRegistrations,
            Some("sip") if matches!(self, Self::SipSignOutsFailed | Self::SipResynchronisations) => {
                Self::SipRegistrations
            }
            Some("sip") => Self::SipSent,
            Some("relay") => Self::RelayRequests,
            _ => Self::PacketsSent,
        }
    }
}

names! {
    /// One counter as a share of another.
    Ratio {
        /// Failed calls divided by planned calls.
        CallFailure = "call_failure",
        /// Lost voice packets divided by the sum of lost and received ones.
        RtpLoss = "rtp_loss",
        /// Our voice packets that the peers report as lost, divided by those that their reports cover.
        RtcpPeerLoss = "rtcp_peer_loss",
        /// Failed sign-ins divided by planned ones.
        SignInFailure = "sign_in_failure",
    }
}

/// The two counts that a ratio is made of.
pub(crate) struct RatioTerms {
    pub(crate) part: u64,
    pub(crate) whole: u64,
}

impl RatioTerms {
    /// `None` if the whole is zero.
    pub(crate) fn fraction(&self) -> Option<f64> {
        if self.whole == 0 {
            return None;
        }
        Some(self.part as f64 / self.whole as f64)
    }
}

impl Ratio {
    pub(crate) fn terms(self, get: impl Fn(Counter) -> u64) -> RatioTerms {
        match self {
            Self::CallFailure => RatioTerms { part: get(Counter::CallsFailed), whole: get(Counter::CallsPlanned) },
            Self::RtpLoss => {
                // Only packets that had their chance: what we dropped ourselves would flatter the target.
                let lost = get(Counter::RtpLost);
                RatioTerms { part: lost, whole: lost + get(Counter::RtpReceived) }
            }
            Self::SignInFailure => {
                RatioTerms { part: get(Counter::SignInsFailed), whole: get(Counter::SignInsPlanned) }
            }
            Self::RtcpPeerLoss => {
                RatioTerms { part: get(Counter::RtcpPeerLost), whole: get(Counter::RtcpPeerExpected) }
            }
        }
    }
}
