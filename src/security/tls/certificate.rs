//! The parts of an X.509 certificate that webpki does not hand out.

use rustls::pki_types::CertificateDer;
use yasna::{ASN1Error, ASN1ErrorKind, ASN1Result, BERReader, Tag};

const COMMON_NAME: &[u64] = &[2, 5, 4, 3];
const BASIC_CONSTRAINTS: &[u64] = &[2, 5, 29, 19];
const RSA: &[u64] = &[1, 2, 840, 113_549, 1, 1, 1];
const ELLIPTIC_CURVE: &[u64] = &[1, 2, 840, 10_045, 2, 1];
/// Below these sizes rustls neither signs nor verifies.
const MIN_RSA_BITS: usize = 2048;
const MIN_CURVE_BITS: usize = 256;

const VERSION_3: &[u8] = &[0xa0, 3, 2, 1, 2];
const VERSION_TAG: u8 = 0xa0;
const EXTENSIONS_TAG: u8 = 0xa3;

type Der = Vec<u8>;

pub(super) struct Certificate {
    /// What the issuer signed.
    pub signed: Der,
    /// The algorithm and the value.
    signature: [Der; 2],
    is_version_3: bool,
    /// The serial number, signature algorithm, issuer, dates, subject and public key.
    fields: [Der; 6],
    extensions: Vec<Extension>,
}

struct Extension {
    whole: Der,
    /// What it says of being an authority, if it is the basic constraints.
    is_authority: Option<bool>,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("the key is too weak: {kind} of {bits} bits, where at least {needed} are needed")]
pub(super) struct WeakKey {
    kind: &'static str,
    bits: usize,
    needed: usize,
}

/// A certificate in the one form that webpki takes for a server's or a client's own.
pub(super) struct Restated {
    pub certificate: CertificateDer<'static>,
    /// What stands in place of [`Certificate::signed`]. Nobody has signed it.
    pub unsigned: Der,
}

impl Certificate {
    pub(super) fn parse(der: &[u8]) -> ASN1Result<Self> {
        let invalid = |_| ASN1Error::new(ASN1ErrorKind::Invalid);
        let [signed, algorithm, value] = elements(der)?.try_into().map_err(invalid)?;
        let mut fields = elements(&signed)?;
        let is_version_3 = fields.first().is_some_and(|field| field == VERSION_3);
        if fields.first().is_some_and(|field| field.starts_with(&[VERSION_TAG])) {
            fields.remove(0);
        }
        let optional = fields.split_off(fields.len().min(6));
        let extensions = match optional.iter().find(|field| field.starts_with(&[EXTENSIONS_TAG])) {
            Some(tagged) => yasna::parse_der(tagged, |tagged| {
                tagged.read_tagged(Tag::context(3), |list| list.collect_sequence_of(Extension::read))
            })?,
            None => Vec::new(),
        };
        let fields = fields.try_into().map_err(invalid)?;
        Ok(Self { signed, signature: [algorithm, value], is_version_3, fields, extensions })
    }

    /// Without version 1 and `CA:TRUE`, which OpenSSL writes by default and Go accepts. Every other extension stays,
    /// and with no basic constraints the result can be nobody's issuer.
    pub(super) fn restated(&self) -> Restated {
        let kept = self.extensions.iter().filter(|extension| extension.is_authority.is_none());
        let kept = sequence(kept.map(|extension| &extension.whole));
        let kept = yasna::construct_der(|der| der.write_tagged(Tag::context(3), |der| der.write_der(&kept)));
        let unsigned = sequence([&VERSION_3.to_vec()].into_iter().chain(&self.fields).chain([&kept]));
        Restated { certificate: sequence([&unsigned].into_iter().chain(&self.signature)).into(), unsigned }
    }

    /// Whether it may sign others once it is listed as an authority. Versions 1 and 2 have no way to say so.
    pub(super) fn may_issue(&self) -> bool {
        self.extensions.iter().find_map(|extension| extension.is_authority).unwrap_or(!self.is_version_3)
    }

    pub(super) fn is_issuer_of(&self, other: &Self) -> bool {
        self.fields[4] == other.fields[2]
    }

    /// The last one in the subject, which is the one that Go's servers go by.
    pub(super) fn common_name(&self) -> String {
        let mut name = String::new();
        let mut visit = |attribute: BERReader<'_, '_>| {
            attribute.read_sequence(|fields| {
                let (kind, value) = (fields.next().read_oid()?, fields.next().read_tagged_der()?);
                if kind.components() == COMMON_NAME {
                    name = String::from_utf8(value.value().to_vec()).unwrap_or_default();
                }
                Ok(())
            })
        };
        let subject = yasna::parse_ber(&self.fields[4], |subject| {
            subject.read_sequence_of(|part| part.read_set_of(&mut visit))
        });
        subject.map(|()| name).unwrap_or_default()
    }

    pub(super) fn weak_key(&self) -> Option<WeakKey> {
        let [algorithm, key]: [Der; 2] = elements(&self.fields[5]).ok()?.try_into().ok()?;
        let kind = yasna::parse_der(elements(&algorithm).ok()?.first()?, |kind| kind.read_oid()).ok()?;
        let (key, _) = yasna::parse_der(&key, |key| key.read_bitvec_bytes()).ok()?;
        let (kind, bits, needed) = match (&kind.components()[..], &key[..]) {
            (RSA, _) => {
                let (modulus, _) =
                    yasna::parse_der(elements(&key).ok()?.first()?, |modulus| modulus.read_bigint_bytes())
                        .ok()?;
                ("RSA", 8 * modulus.iter().skip_while(|&&byte| byte == 0).count(), MIN_RSA_BITS)
            }
            // An uncompressed point has two coordinates.
            (ELLIPTIC_CURVE, [4, point @ ..]) => ("a curve", 8 * point.len() / 2, MIN_CURVE_BITS),
            _ => return None,
        };
        (bits < needed).then_some(WeakKey { kind, bits, needed })
    }
}

impl Extension {
    fn read(reader: BERReader<'_, '_>) -> ASN1Result<Self> {
        const TRUE: &[u8] = &[1, 1, 0xff];
        let whole = reader.read_der()?;
        let (kind, value) = yasna::parse_der(&whole, |extension| {
            extension.read_sequence(|fields| {
                let kind = fields.next().read_oid()?;
                let _critical = fields.read_optional(|critical| critical.read_bool())?;
                Ok((kind, fields.next().read_bytes()?))
            })
        })?;
        let constraints = (kind.components() == BASIC_CONSTRAINTS).then(|| elements(&value)).transpose()?;
        Ok(Self {
            whole,
            is_authority: constraints.map(|fields| fields.first().is_some_and(|ca| ca == TRUE)),
        })
    }
}

fn elements(sequence: &[u8]) -> ASN1Result<Vec<Der>> {
    yasna::parse_der(sequence, |sequence| sequence.collect_sequence_of(|element| element.read_der()))
}

fn sequence<'a>(elements: impl Iterator<Item = &'a Der>) -> Der {
    yasna::construct_der(|der| {
        der.write_sequence(|der| elements.for_each(|element| der.next().write_der(element)))
    })
}
