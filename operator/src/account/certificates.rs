//! Decides when the nodes' certificate is issued anew, and how one authority takes over from another.
//!
//! Pods and clients learn of a change at different times, so a new authority comes in three steps, a twelfth of a
//! certificate's life apart: it is trusted beside the old one, then it signs, and then the old one is dropped.

use std::time::{Duration, SystemTime};

use orrery_admin::Credentials;
use orrery_admin::pki::{self, Authority, PkiError};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeCertificate {
    pub credentials: Credentials,
    /// The certificate of the authority that signed it.
    pub signer: String,
    /// When the last step of a change of authority was taken.
    pub stepped_at: SystemTime,
}

pub struct Issuer<'a> {
    pub authority: &'a Authority,
    pub hosts: &'a [String],
    pub lifetime: Duration,
}

impl Issuer<'_> {
    /// What should follow `current`, which is mostly `current` itself.
    pub fn next(&self, current: Option<NodeCertificate>, now: SystemTime) -> Result<NodeCertificate, PkiError> {
        let signer = format!("{}\n", self.authority.certificate_pem().trim());
        let issue = |ca: String, stepped_at| {
            let credentials = Credentials { ca, ..self.authority.issue_node(self.hosts, now, self.lifetime)? };
            Ok(NodeCertificate { credentials, signer: signer.clone(), stepped_at })
        };
        let Some(mut current) = current else { return issue(signer.clone(), now) };

        if !current.credentials.ca.contains(&signer) {
            current.credentials.ca = format!("{}\n{signer}", current.credentials.ca.trim());
            current.stepped_at = now;
        }
        let has_settled = now >= current.stepped_at + self.lifetime / 12;
        let leaf = pki::inspect(&current.credentials.certificate);
        let serves = |leaf: &pki::CertificateInfo| leaf.covers(self.hosts) && now < leaf.not_after;
        if current.signer != signer {
            // The old authority's key is gone. Renewal has a third of a life to spare, so it can wait for this step.
            let can_wait =
                !has_settled && leaf.is_ok_and(|leaf| serves(&leaf) && now + self.lifetime / 24 < leaf.not_after);
            return if can_wait { Ok(current) } else { issue(current.credentials.ca, now) };
        }
        if has_settled {
            current.credentials.ca.clone_from(&signer);
        }
        if leaf.is_ok_and(|leaf| serves(&leaf) && !leaf.needs_renewal(now)) {
            return Ok(current);
        }
        issue(current.credentials.ca, current.stepped_at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Duration = Duration::from_secs(24 * 60 * 60);

    fn next(authority: &Authority, host: &str, current: Option<&NodeCertificate>, now: SystemTime) -> NodeCertificate {
        Issuer { authority, hosts: &[host.into()], lifetime: DAY * 360 }.next(current.cloned(), now).unwrap()
    }

    #[test]
    fn a_certificate_is_renewed_for_age_or_a_new_host_and_for_nothing_else() {
        let now = SystemTime::now();
        let authority = Authority::generate("shop", now).unwrap();
        let first = next(&authority, "a", None, now);
        assert_eq!(next(&authority, "a", Some(&first), now + DAY * 239), first);

        for (host, days) in [("a", 241), ("b", 1)] {
            let renewed = next(&authority, host, Some(&first), now + DAY * days).credentials;
            assert_ne!(renewed.certificate, first.credentials.certificate);
            assert_eq!(renewed.ca, first.credentials.ca);
        }
    }

    #[test]
    fn a_new_authority_is_trusted_before_it_signs_and_the_old_one_until_afterwards() {
        let now = SystemTime::now();
        let [old, new] = [(); 2].map(|()| Authority::generate("shop", now).unwrap());
        let trusts =
            |state: &NodeCertificate| [&old, &new].map(|ca| state.credentials.ca.contains(&ca.certificate_pem()));
        let first = next(&old, "a", None, now);

        let trusted = next(&new, "a", Some(&first), now + DAY * 100);
        assert_eq!(
            (trusts(&trusted), &trusted.credentials.certificate),
            ([true, true], &first.credentials.certificate)
        );
        assert_eq!(next(&new, "a", Some(&trusted), now + DAY * 129), trusted);

        let signing = next(&new, "a", Some(&trusted), now + DAY * 131);
        assert_eq!((trusts(&signing), &signing.signer), ([true, true], &new.certificate_pem()));
        assert_eq!(next(&new, "a", Some(&signing), now + DAY * 160), signing);

        let alone = next(&new, "a", Some(&signing), now + DAY * 162);
        assert_eq!((trusts(&alone), &alone.credentials.certificate), ([false, true], &signing.credentials.certificate));
    }
}
